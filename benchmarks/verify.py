"""`meterd verify`, as a whole process, beside loops that do nothing but check signatures."""

import base64
import json
import re
import shutil
import statistics
import subprocess
import tempfile
import time
from contextlib import suppress
from itertools import islice
from pathlib import Path

import psutil
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding

from benchmarks.result import Result
from benchmarks.signed import signed_lines
from tests.support.programs import METERD, which

LINES, _FEW_LINES = 1_000_000, 300_000
_SAMPLE = 100_000
_ROUNDS = 5

_JAVA = """
import java.nio.file.*;
import java.security.*;
import java.security.spec.X509EncodedKeySpec;
import java.util.*;

class Loop {
    public static void main(String[] args) throws Exception {
        var spec = new X509EncodedKeySpec(Base64.getDecoder().decode(args[0]));
        var check = Signature.getInstance("SHA1withRSA");
        check.initVerify(KeyFactory.getInstance("RSA").generatePublic(spec));
        var lines = Files.lines(Path.of(args[1])).limit(Long.parseLong(args[2])).toList();
        long start = 0;
        for (int round = 0; round < 2; round++) {  // The first one warms the compiler up.
            start = System.nanoTime();
            for (String line : lines) {
                int pipe = line.lastIndexOf('|');
                check.update(line.substring(0, pipe).getBytes());
                if (!check.verify(Base64.getDecoder().decode(line.substring(pipe + 1))))
                    throw new SignatureException(line);
            }
        }
        System.out.println(lines.size() * 1e9 / (System.nanoTime() - start));
    }
}
"""


def run(scale: int = 1) -> list[Result]:
    return [*_measure(_FEW_LINES)[:1], *_measure(LINES * scale)]


def _measure(count: int) -> list[Result]:
    key_file, log = signed_lines(count)
    key = serialization.load_pem_public_key(key_file.read_bytes())
    # The two take turns, so that a change in the machine's speed falls on both alike.
    loops, runs = [_bare_loop(key, log)], []
    for _ in range(_ROUNDS):
        runs.append(_meterd(key_file, log, count))
        loops.append(_bare_loop(key, log))
    seconds, cpu_seconds, megabytes = map(statistics.median, zip(*runs, strict=True))
    bare, with_reading = map(statistics.median, zip(*loops, strict=True))

    name, rate, unit = f"meterd verify, {count:,} lines", count / seconds, "lines/s"
    results = [
        Result(name, rate, "a bare one-core loop", bare, unit, at_least=1.5),
        Result("the same, by CPU time", count / cpu_seconds, "a bare one-core loop", bare, unit),
        Result(name, rate, "that loop with its reading and Base64", with_reading, unit),
        Result(name, rate, "openssl speed rsa1024, one core", _openssl(), unit),
    ]
    if shutil.which("javac"):
        results.append(Result(name, rate, "the JDK, one core", _jdk(key_file, log), unit))
    memory = "its peak memory, all processes together"
    return [*results, Result(memory, megabytes, "allowed", 200 * count / LINES, "MB", at_most=1)]


def _meterd(key_file: Path, log: Path, count: int) -> tuple[float, float, float]:
    start, times = time.perf_counter(), psutil.Process().cpu_times()
    command = [*METERD, "verify", "--json", "--key", key_file, log]
    process = psutil.Popen(command, stdout=subprocess.PIPE)
    peaks: dict[int, int] = {}
    while True:
        with suppress(psutil.Error):
            for one in (process, *process.children(recursive=True)):
                peaks[one.pid] = max(peaks.get(one.pid, 0), one.memory_info().rss)
        with suppress(subprocess.TimeoutExpired):
            output, _ = process.communicate(timeout=0.5)
            break
    seconds, now = time.perf_counter() - start, psutil.Process().cpu_times()
    assert json.loads(output)["valid"] == count
    cpu = now.children_user + now.children_system - times.children_user - times.children_system
    return seconds, cpu, sum(peaks.values()) / 1e6


def _bare_loop(key, log: Path) -> tuple[float, float]:
    """Lines a second: for the signatures alone, and with the time to read and decode them."""
    scheme, sha1 = padding.PKCS1v15(), hashes.SHA1()
    reading = verifying = 0.0
    with log.open("rb") as file:
        for _ in range(_SAMPLE // 1000):
            start = time.process_time()
            parts = (row.rpartition(b"|") for row in islice(file, 1000))
            pairs = [(base64.b64decode(signature), content) for content, _, signature in parts]
            middle = time.process_time()
            for signature, content in pairs:
                key.verify(signature, content, scheme, sha1)
            reading += middle - start
            verifying += time.process_time() - middle
    return _SAMPLE / verifying, _SAMPLE / (reading + verifying)


def _openssl() -> float:
    command = [which("openssl"), "speed", "-mr", "-seconds", "1", "rsa1024"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return float(re.search(r"^\+F2:\d+:1024:[\d.]+:([\d.]+)", output, re.MULTILINE)[1])


def _jdk(key_file: Path, log: Path) -> float:
    encoded = "".join(key_file.read_text().splitlines()[1:-1])
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "Loop.java")
        source.write_text(_JAVA)
        command = [which("java"), source, encoded, log, str(_SAMPLE)]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)
