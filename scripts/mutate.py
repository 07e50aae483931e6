"""Checks that the tests notice small wrong edits (mutants) in the code that decides a bill.

mutmut makes the mutants, as `[tool.mutmut]` in pyproject.toml says. Its own runner would start
pytest for each one, which costs far more than the test that notices. So the tests are collected
and run once here, to learn which lines each one reaches. Each mutant then gets a forked process,
where it replaces its function's code and meets those tests, the likeliest first, until one fails.

The survivors are compared with equivalent-mutants.toml, which lists those that cannot change
behaviour. The exit status is 1 if a survivor is not listed, or if an entry matches no survivor.
An entry names a function and the changed text, so edits elsewhere do not disturb it.
"""

import argparse
import ast
import contextlib
import difflib
import gc
import hashlib
import importlib
import json
import mmap
import multiprocessing
import os
import re
import resource
import shutil
import signal
import sys
import tempfile
import time
import tomllib
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import FunctionType
from typing import NamedTuple

import coverage
import libcst
import pytest
from _pytest.runner import runtestprotocol
from hypothesis import Phase, settings
from mutmut.configuration import config
from mutmut.mutation.file_mutation import Mutation, create_mutations, deep_replace

ROOT = Path(__file__).resolve().parent.parent
EQUIVALENT = ROOT / "scripts/equivalent-mutants.toml"
KILLED = ROOT / "mutants/killed.txt"
COSTS = ROOT / "mutants/costs.json"
# The code that is mutated, by the tests that must notice. Only the nearest tests count, because a
# distant one may notice by accident, and states no promise.
SCOPE = {
    "tests/metering": ["metering"],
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
    "tests/upload/test_receipt_check.py": ["upload.client.Client._upload"],
    "tests/auditlog": ["auditlog"],
    "tests/formats": ["formats"],
}
PYTEST_OPTIONS = "-q -m 'not slow' -p pytest_asyncio.plugin -p pytest_timeout -p no:cacheprovider"
QUICK_CPU_SECONDS = 0.15
MAX_WAIT_SECONDS = 60
MAX_MEMORY_BYTES = 2 << 30


class Change(NamedTuple):
    """A mutant's name in the list: its function, and the text of its lines before and after."""

    function: str
    was: str
    now: str


@dataclass
class Mutant:
    """One wrong edit of one function. `key` stays the same until the function is edited."""

    module: str
    qualified_name: str
    key: str
    before: str
    mutation: Mutation
    lines: range
    statement_lines: range

    @property
    def function(self) -> str:
        return f"{self.module}.{self.qualified_name}"

    @cached_property
    def after(self) -> str:
        edit = self.mutation
        function = edit.contained_by_top_level_function
        return code_of(deep_replace(function, edit.original_node, edit.mutated_node))

    def change(self) -> Change:
        diff = list(difflib.unified_diff(self.before.splitlines(), self.after.splitlines()))[2:]
        was, now = (" ".join(row[1:].strip() for row in diff if row[0] == sign) for sign in "-+")
        return Change(self.function, was, now)

    def install(self, function: FunctionType) -> None:
        """Changes the function in place, so that it does not matter who has imported it."""
        # Only inside a class can it use super().
        tree, made = ast.parse("from __future__ import annotations\nclass Holder: pass"), {}
        tree.body[-1].body = ast.parse(self.after).body
        exec(compile(tree, self.key, "exec"), function.__globals__, made)
        for part in ("__code__", "__defaults__", "__kwdefaults__"):
            setattr(function, part, getattr(vars(made["Holder"])[function.__name__], part))


def code_of(node: libcst.CSTNode) -> str:
    return libcst.Module([]).code_for_node(node)


def within(name: str, outer: str) -> bool:
    return f"{name}.".startswith(f"{outer}.")


def modules_of(names: list[str]) -> dict[str, Path]:
    paths = sorted((ROOT / "meterd").rglob("*.py"))
    every = {".".join(p.relative_to(ROOT).with_suffix("").parts[1:]): p for p in paths}
    return {
        module: path
        for module, path in every.items()
        if path.stem != "__init__" and any(within(module, n) or within(n, module) for n in names)
    }


def mutants_of(module: str, path: Path) -> Iterator[Mutant]:
    # mutmut passes over decorated functions, such as properties. Here they can be mutated too.
    source = re.sub(r"(?m)^ *@\w.*$", "", path.read_text("utf-8"))
    tree, mutations, _, _ = create_mutations(str(path), source)
    classes = [node for node in tree.body if isinstance(node, libcst.ClassDef)]
    prefixes = {method: f"{owner.name.value}." for owner in classes for method in owner.body.body}
    statements = {}
    for node in ast.walk(ast.parse(source)):  # Inner statements come later, and win.
        if isinstance(node, ast.stmt):
            lines = range(node.lineno, node.end_lineno + 1)
            statements.update(dict.fromkeys(lines, lines))
    by_function = defaultdict(list)
    for mutation in mutations:
        if isinstance(function := mutation.contained_by_top_level_function, libcst.FunctionDef):
            by_function[function].append(mutation)
    for function, own in by_function.items():
        name, before = prefixes.get(function, "") + function.name.value, code_of(function)
        digest = hashlib.sha256(f"{before}{len(own)}".encode()).hexdigest()[:16]
        for number, mutation in enumerate(own):
            key, span = f"{module}.{name} {digest} {number}", mutation.source_span
            lines = range(span.start_line, span.end_line + 1)
            yield Mutant(module, name, key, before, mutation, lines, statements[lines.start])


def listed_changes() -> Counter[Change]:
    listed: Counter[Change] = Counter()
    for function, entries in tomllib.loads(EQUIVALENT.read_text("utf-8")).items():
        for entry in entries:
            if not entry.get("reason"):
                sys.exit(f"{EQUIVALENT}: an entry for {function} has no reason; add one")
            listed.update(Change(function, entry["was"], now) for now in entry["now"])
    return listed


class Runner:
    """A pytest plugin that runs the collected tests against each mutant within `names`."""

    def __init__(self, names: list[str], options: argparse.Namespace, scratch: Path) -> None:
        self.is_clean = False
        self._names, self._options, self._scratch = names, options, scratch
        self._modules = modules_of(names)
        self._cpu_seconds: dict[pytest.Item, float] = {}
        self._kills: defaultdict[object, Counter[pytest.Item]] = defaultdict(Counter)
        self._is_forked = False

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, call: pytest.CallInfo) -> None:
        if self._is_forked and call.excinfo:
            os._exit(1)

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        for module in self._modules:
            importlib.import_module(f"meterd.{module}")
        gc.unfreeze()  # Frozen objects are not listed.
        everything = gc.get_objects()
        self._functions = {
            (found.__code__.co_filename, found.__qualname__): found
            for found in everything
            if type(found) is FunctionType
        }
        self._caches = [
            found
            for found in everything
            if hasattr(type(found), "cache_clear") and within(found.__module__, "meterd")
        ]
        with contextlib.chdir(self._scratch):  # A mutant may write files where it should not.
            reached = self._run_unchanged(session)
            if not session.testsfailed:
                self._run_mutants(reached, session)
        return True

    def _run_test(self, test: pytest.Item, *, log: bool) -> None:
        for cache in self._caches:
            cache.cache_clear()
        runtestprotocol(test, log=log, nextitem=test.session)  # Keeps the session's fixtures.

    def _run_unchanged(self, session: pytest.Session) -> coverage.CoverageData:
        paths = list(map(str, self._modules.values()))
        tracer = coverage.Coverage(data_file=None, config_file=False, include=paths)
        costs = json.loads(COSTS.read_bytes()) if COSTS.exists() else {}
        with tracer.collect():
            for number, test in enumerate(session.items):
                if self._options.quick and costs.get(test.nodeid, 0) > QUICK_CPU_SECONDS:
                    continue
                tracer.switch_context(str(number))
                began = time.process_time()
                self._run_test(test, log=True)
                costs[test.nodeid] = self._cpu_seconds[test] = time.process_time() - began
        COSTS.write_text(json.dumps(costs), "ascii")
        print()
        return tracer.get_data()

    def _run_mutants(self, reached: coverage.CoverageData, session: pytest.Session) -> None:
        listed, total = listed_changes(), Counter[str]()
        known = set(KILLED.read_text("utf-8").splitlines())
        for module, path in self._modules.items():
            numbers, counts = reached.contexts_by_lineno(str(path)), Counter[str]()
            mutants = [one for one in mutants_of(module, path) if self._is_chosen(one.function)]
            gc.freeze()
            for mutant in mutants:
                # A line that holds only constants is never reported as run.
                lines = mutant.lines if numbers.keys() & mutant.lines else mutant.statement_lines
                tests = {session.items[int(n)] for line in lines for n in numbers.get(line, ())}
                verdict = "killed" if mutant.key in known else self._judge(mutant, tests, listed)
                counts[verdict] += 1
            print(f"{module}: {summary(counts)}", flush=True)
            total += counts
        stale = [change for change in listed.elements() if self._is_chosen(change.function)]
        for change in stale:
            print(f"{change.function}: no such survivor; delete it from the list: {change.now}")
        print(f"In all: {summary(total)}")
        self.is_clean = bool(total) and not stale and total.keys() <= {"killed", "equivalent"}

    def _is_chosen(self, function: str) -> bool:
        return any(within(function, name) for name in self._names)

    def _judge(self, mutant: Mutant, tests: set[pytest.Item], listed: Counter[Change]) -> str:
        change = mutant.change()
        if verdict := self._survival(mutant, tests):
            if verdict in ("survived", "undecided") and listed[change]:
                listed[change] -= 1
                return "equivalent"
            print(f"{change.function}: {verdict}\n  was: {change.was}\n  now: {change.now}")
            return verdict
        with KILLED.open("a", encoding="utf-8") as file:
            print(mutant.key, file=file)
        return "killed"

    def _survival(self, mutant: Mutant, reaching: set[pytest.Item]) -> str | None:
        """How the mutant got through, or None if a test noticed it."""
        if not reaching:
            return "not reached"
        on_line, in_function = (
            self._kills[mutant.function, mutant.lines],
            self._kills[mutant.function],
        )
        costs, quick = self._cpu_seconds, self._options.quick
        tests = sorted(
            (test for test in reaching if not quick or costs[test] <= QUICK_CPU_SECONDS),
            key=lambda test: costs[test] / (1 + 20 * on_line[test] + 2 * in_function[test]),
        )
        function = self._functions[str(self._modules[mutant.module]), mutant.qualified_name]
        files = set(self._scratch.glob("tests/*"))
        status, last = self._fork(mutant, function, tests)
        for path in set(self._scratch.glob("tests/*")) - files:
            shutil.rmtree(path, ignore_errors=True)
        if status == 0:
            return "undecided" if quick else "survived"
        if status not in (1, -signal.SIGVTALRM):
            return "hung" if status == -signal.SIGALRM else f"crashed ({status})"
        on_line[tests[last]] += 1
        in_function[tests[last]] += 1
        return None

    def _fork(
        self, mutant: Mutant, function: FunctionType, tests: list[pytest.Item]
    ) -> tuple[int, int]:
        """The exit status of the process that ran the tests, and the position of its last one."""
        with mmap.mmap(-1, 4) as position:
            if child := os.fork():
                return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), int.from_bytes(position)
            try:
                self._is_forked = True
                resource.setrlimit(resource.RLIMIT_DATA, (MAX_MEMORY_BYTES, MAX_MEMORY_BYTES))
                mutant.install(function)
                for number, test in enumerate(tests):
                    position[:] = number.to_bytes(4)
                    # Processor time, so that a busy machine cannot pass for an endless loop.
                    signal.setitimer(signal.ITIMER_VIRTUAL, 0.5 + 4 * self._cpu_seconds[test])
                    signal.alarm(MAX_WAIT_SECONDS)
                    self._run_test(test, log=False)
                os._exit(0)
            finally:
                os._exit(2)


def summary(counts: Counter[str]) -> str:
    return ", ".join([f"{counts.total()} mutants", *(f"{n} {name}" for name, n in counts.items())])


def check(names: list[str], tests: str, options: argparse.Namespace) -> None:
    # The suite's own profile inherits this. Any failing example will do, so none is shrunk.
    settings.register_profile(
        "mutation",
        phases=[Phase.explicit, Phase.generate],
        report_multiple_bugs=False,
        max_examples=25,
    )
    settings.load_profile("mutation")
    os.environ.update(PYTEST_DISABLE_PLUGIN_AUTOLOAD="1", PYTEST_ADDOPTS=PYTEST_OPTIONS)
    with tempfile.TemporaryDirectory() as scratch:
        runner = Runner(names, options, Path(scratch))
        status = pytest.main([*tests.split(), f"--basetemp={scratch}/tests"], plugins=[runner])
    sys.exit(status or not runner.is_clean)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="a package, module, class or function, such as formats.line or metering.meter.Meter",
    )
    parser.add_argument(
        "--retry",
        action="store_true",
        help="skip the mutants that were killed before, unless their function has changed",
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help="use only the fastest tests; a mutant that a slower one might kill is undecided",
    )
    options = parser.parse_args()
    parts = [part for listed in SCOPE.values() for part in listed]
    wanted = [
        name.removesuffix(".py").replace("/", ".").strip(".").removeprefix("meterd.")
        for name in options.names
    ]
    for name in wanted:
        if not any(within(part, name) or within(name, part) for part in parts):
            parser.error(f"{name} is not mutated; choose from within {', '.join(parts)}")
    os.chdir(ROOT)
    config()  # mutmut reads its settings from the working folder, once.
    KILLED.parent.mkdir(exist_ok=True)
    KILLED.touch()
    if not options.retry:
        keys = KILLED.read_text("utf-8").splitlines(keepends=True)
        kept = (k for k in keys if not any(within(k.split()[0], n) for n in wanted or parts))
        KILLED.write_text("".join(kept), "utf-8")
    failed = False
    for tests, listed in SCOPE.items():
        names = [
            max(name, part, key=len)
            for part in listed
            for name in wanted or [part]
            if within(part, name) or within(name, part)
        ]
        if names:
            # pytest can run only once in a process.
            (run := multiprocessing.Process(target=check, args=(names, tests, options))).start()
            run.join()
            failed |= run.exitcode != 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
