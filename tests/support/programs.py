"""Starts real programs on loopback, and ends exactly those that it started."""

import contextlib
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

METERD = [sys.executable, "-m", "meterd"]
_SEARCH_PATH = os.environ["PATH"] + ":/usr/sbin:/sbin"
_ports = random.SystemRandom()
_given_ports = set()


def which(name):
    """A missing program fails the test."""
    path = shutil.which(name, path=_SEARCH_PATH)
    assert path, f"{name} is not installed; `make test` installs it"
    return path


def free_port():
    """From below the kernel's own range, where no outgoing connection can take it meanwhile.

    Each of pytest's workers has ports of its own, as a port may stay unbound for a whole test.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    while True:
        port = _ports.randrange(10000 + worker, 32000, workers)
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            if port not in _given_ports:
                _given_ports.add(port)
                return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition, what, timeout=60):
    """Returns the condition's first true value. `what` may be a function, for a fresh log."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up on: {what() if callable(what) else what}"
        time.sleep(0.05)
    return result


def meterd(*args, expect=0, **options):
    """Runs a command to its end, and checks its exit code unless `expect` is None."""
    done = subprocess.run(
        [*METERD, *map(str, args)], capture_output=True, text=True, timeout=150, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert expect in (None, done.returncode), f"exit {done.returncode}\n{done.stdout}{done.stderr}"
    return done


class Program:
    def __init__(self, command, output, **options):
        self._output = output
        with output.open("wb") as file:
            streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": subprocess.STDOUT}
            self.process = subprocess.Popen(
                list(map(str, command)), start_new_session=True, **streams | options
            )

    @property
    def output(self):
        """Its stdout and stderr so far."""
        return self._output.read_text(errors="replace")

    def wait_for(self, condition, what):
        def met():
            running = self.process.poll() is None
            result = condition()
            assert result or running, f"it exited before {what}:\n{self.output}"
            return result

        return wait_until(met, lambda: f"{what}:\n{self.output}")

    def wait_for_port(self, port):
        self.wait_for(lambda: is_listening(port), f"listening on {port}")

    def wait_for_output(self, text, count=1):
        self.wait_for(lambda: self.output.count(text) >= count, f"printing {text!r}")

    def send(self, signum):
        self.process.send_signal(signum)

    def stop(self, signum=signal.SIGTERM):
        """Returns the exit code."""
        self.send(signum)
        return self.process.wait(timeout=60)

    def kill(self):
        """Ends its helper processes too."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


class Programs:
    def __init__(self, folder: Path):
        self._folder = folder
        self._started = []

    def start(self, *command, **options):
        program = Program(command, self._folder / f"{len(self._started)}.out", **options)
        self._started.append(program)
        return program

    def meterd(self, *args, **options):
        return self.start(*METERD, *args, **options)

    def _let_meterd_save_its_coverage(self):
        ours = [p for p in self._started if p.process.args[: len(METERD)] == METERD]
        for program in ours:
            program.send(signal.SIGCONT)
            program.send(signal.SIGTERM)
        deadline = time.monotonic() + 3
        for program in ours:
            with contextlib.suppress(subprocess.TimeoutExpired):
                program.process.wait(max(0, deadline - time.monotonic()))

    def close(self):
        if "COVERAGE_PROCESS_CONFIG" in os.environ:
            self._let_meterd_save_its_coverage()
        for program in reversed(self._started):
            program.kill()
