"""Checks that the tests notice small wrong edits (mutants) in the code that decides a bill.

    python scripts/mutate.py [NAME...]

A NAME is a package, module, class or function, such as `formats.line` or `metering.meter.Meter`.

mutmut makes the mutants, as `[tool.mutmut]` in pyproject.toml says, and runs the tests that reach
each one. This script then compares the survivors with equivalent-mutants.toml, which lists those
that cannot change behaviour. It exits with 1 if a survivor is not listed, or if an entry matches no
survivor. An entry names a function and the changed text, so edits elsewhere do not disturb it.
"""

import multiprocessing
import os
import shutil
import sys
import tomllib
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from mutmut.__main__ import cli
from mutmut.configuration import config
from mutmut.mutation.data import SourceFileMutationData
from mutmut.mutation.diff_apply import get_diff_for_mutant
from mutmut.stats import status_by_exit_code
from mutmut.utils.file_utils import walk_mutatable_files

EQUIVALENT = Path("scripts/equivalent-mutants.toml")
# The code that is mutated, by the tests that must notice. Only the nearest tests count, because a
# distant one may notice by accident, and states no promise.
SCOPE = {
    "tests/metering": ["metering"],
    "tests/formats tests/usage/test_statements.py": ["formats"],
    "tests/auditlog": ["auditlog"],
    "tests/upload/test_receipt_check.py": ["upload.client.Client._upload"],
    "tests/usage --ignore=tests/usage/read": [
        "usage.aggregate",
        "usage.calendar",
        "usage.incremental",
        "usage.instances",
        "usage.overlap",
        "usage.parts",
        "usage.slots",
        "usage.statistics",
        "usage.sums",
    ],
}
# pytest starts once for each mutant, so it loads only the plugins that these tests need.
PYTEST_OPTIONS = (
    "-p tests.support.mutation -p pytest_asyncio.plugin -p pytest_timeout -p no:cacheprovider "
    "-p no:faulthandler -p no:unraisableexception --assert=plain --tb=line"
)


class Change(NamedTuple):
    """A mutant, named by its function and by the text of its lines before and after."""

    function: str
    was: str
    now: str


def within(name: str, outer: str) -> bool:
    return f"{name}.".startswith(f"{outer}.")


def module_of(path: Path) -> str:
    return ".".join(path.with_suffix("").parts[1:])


def function_of(mutant: str) -> str:
    """`meterd.a.xǁBǁc__mutmut_1` is in `a.B.c`, and `meterd.a.x_b__mutmut_1` in `a.b`."""
    module, _, function = mutant.partition("__mutmut_")[0].rpartition(".")
    return f"{module.removeprefix('meterd.')}.{function[2:].replace('ǁ', '.')}"


def patterns(name: str, module: str) -> list[str]:
    """mutmut's patterns for those mutants of a module that are within `name`."""
    if within(module, name):
        return [f"meterd.{module}.*"]
    if not within(name, module):
        return []
    inner = name.removeprefix(f"{module}.").replace(".", "ǁ")
    return [f"meterd.{module}.x?{inner}{ending}" for ending in ("ǁ*", "__mutmut_*")]


def change_of(mutant: str, path: Path) -> Change:
    diff = get_diff_for_mutant(mutant, path=path).splitlines()[2:]
    was, now = (" ".join(row[1:].strip() for row in diff if row[:1] == sign) for sign in "-+")
    return Change(function_of(mutant), was, now)


def listed_changes() -> Counter[Change]:
    listed: Counter[Change] = Counter()
    for function, entries in tomllib.loads(EQUIVALENT.read_text("utf-8")).items():
        for entry in entries:
            if not entry.get("reason"):
                sys.exit(f"{EQUIVALENT}: an entry for {function} has no reason; add one")
            listed.update(Change(function, entry["was"], now) for now in entry["now"])
    return listed


def run_mutmut(names: list[str], tests: str) -> None:
    """Starts from nothing, because a saved verdict may be older than the tests."""
    wanted = {
        str(path): found
        for path in walk_mutatable_files()
        if (found := [pattern for name in names for pattern in patterns(name, module_of(path))])
    }
    config().only_mutate = list(wanted)
    config().pytest_add_cli_args_test_selection = tests.split()
    shutil.rmtree(config().mutants_dir, ignore_errors=True)
    os.environ.update(PYTEST_DISABLE_PLUGIN_AUTOLOAD="1", PYTEST_ADDOPTS=PYTEST_OPTIONS)
    every = [pattern for found in wanted.values() for pattern in found]
    cli(["run", *every], standalone_mode=False)


def report(names: list[str]) -> int:
    def chosen(function: str) -> bool:
        return any(within(function, name) for name in names)

    listed, counts = listed_changes(), Counter[str]()
    for path in walk_mutatable_files():
        results = SourceFileMutationData(path=path)
        results.load()
        for mutant, exit_code in results.exit_code_by_key.items():
            if not chosen(function_of(mutant)):
                continue
            status = status_by_exit_code[exit_code]
            if status not in ("killed", "not checked"):
                change = change_of(mutant, path)
                if status == "survived" and listed[change]:
                    listed[change] -= 1
                    status = "equivalent"
                else:
                    print(f"{change.function}: {status}\n  was: {change.was}\n  now: {change.now}")
            counts[status] += 1
    stale = [change for change in listed.elements() if chosen(change.function)]
    for change in stale:
        print(f"{change.function}: no such survivor; delete it from {EQUIVALENT}: {change.now}")
    print(f"{counts.total()} mutants:", ", ".join(f"{n} {status}" for status, n in counts.items()))
    return 1 if stale or counts.keys() - {"killed", "equivalent"} else 0


def check(names: list[str], tests: str) -> None:
    run_mutmut(names, tests)
    sys.exit(report(names))


def main(arguments: list[str]) -> int:
    parts = [part for listed in SCOPE.values() for part in listed]
    wanted = [
        argument.removesuffix(".py").replace("/", ".").strip(".").removeprefix("meterd.")
        for argument in arguments
    ]
    for name in wanted:
        if not any(within(part, name) or within(name, part) for part in parts):
            sys.exit(f"{name} is not mutated; choose from within {', '.join(parts)}")
    failed = False
    for tests, listed in SCOPE.items():
        names = [
            max(name, part, key=len)
            for part in listed
            for name in wanted or [part]
            if within(part, name) or within(name, part)
        ]
        if names:
            # mutmut imports the mutated code, so each run needs a process of its own.
            (run := multiprocessing.Process(target=check, args=(names, tests))).start()
            run.join()
            failed |= run.exitcode != 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
