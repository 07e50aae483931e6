"""`meterd verify-trail` beside syslog-ng's `slogverify`, as whole processes, on the same records.

`slogverify` also decrypts each record and writes it out, as its scheme demands.
"""

import contextlib
import json
import os
import subprocess
import time
from pathlib import Path

from benchmarks.debian import unpacked
from benchmarks.result import Result
from benchmarks.workbench import workbench
from meterd.trail.events import Context, Kind
from tests.support.lines import CONTRACT, INSTANCE
from tests.support.programs import METERD
from tests.support.trail import Host

RECORDS = 200_000
_ROUNDS = 3
_PACKAGES = ("syslog-ng-core", "syslog-ng-mod-slog", "libivykis0", "libpcre3", "libglib2.0-0")


def run(scale: int = 1) -> list[Result]:
    with workbench() as (_, folder):
        host = _write_trail(folder, RECORDS * scale)
        ours = [*METERD, "verify-trail", "--json", "--key", host.key_file, *host.files()]
        theirs, environment = _prepare_slog(host, folder)
        count = json.loads(subprocess.check_output(ours))["records"]
        rounds = [
            (_seconds(ours), _seconds(theirs, cwd=folder, env=environment)) for _ in range(_ROUNDS)
        ]
    rate, baseline = (count / min(seconds) for seconds in zip(*rounds, strict=True))
    name = f"meterd verify-trail, {count:,} records"
    return [Result(name, rate, "slogverify", baseline, "records/s", at_least=2)]


def _write_trail(folder: Path, count: int) -> Host:
    host = Host(folder, keep=100_000)
    with contextlib.closing(host.open()) as trail:
        for number in range(count // 2):
            context = Context(tenant_identification=CONTRACT)
            inputs = {"slot": "2026-03-05T10:20:00Z", "average": "1234.57"}
            with trail.action(Kind.SLOT_WRITE, context, **inputs) as outputs:
                outputs.update(instance=INSTANCE, counter=number, sha256=f"{number:064x}")
    return host


def _prepare_slog(host: Host, folder: Path) -> tuple[list[object], dict[str, str]]:
    root = unpacked(folder, *_PACKAGES)
    libraries = ":".join({str(path.parent) for path in root.rglob("*.so*")})
    environment = os.environ | {"LD_LIBRARY_PATH": libraries, "PATH": str(root / "usr/bin")}
    with (folder / "plain").open("wb") as plain:
        for file in host.files():
            rows = file.read_bytes().splitlines()
            plain.writelines(row.rpartition(b" integrity=")[0] + b"\n" for row in rows)
    (folder / "first.mac").touch()
    # slogencrypt exits 1 for want of a first MAC. That slogverify exits 0 shows that it worked.
    for command in (
        "slogkey -m master.key",
        "slogkey -d master.key mac serial host.key",
        "slogencrypt -k host.key -m first.mac next.key last.mac plain sealed",
    ):
        subprocess.run(command.split(), cwd=folder, env=environment, capture_output=True)
    return ["slogverify", "-k", "host.key", "-m", "last.mac", "sealed", "out"], environment


def _seconds(command: list[object], **options) -> float:
    start = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, **options)
    return time.perf_counter() - start
