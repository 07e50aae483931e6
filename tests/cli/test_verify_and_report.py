"""`meterd verify` and `meterd report`, as a user sees them."""

import csv
import json
import os
import pty
import subprocess

import pytest

from tests.support.archives import log, zipped
from tests.support.commands import command_fixture  # noqa: F401
from tests.support.lines import key, line, texts
from tests.support.programs import METERD, meterd

LINES = [line(1, "2.00").text, line(2, "8.50").text, line(4, "3.00").text]
FORGED = LINES[0].replace("|2.00|", "|0.00|")
FIGURES = {
    "contract": "ACME-2026",
    "type": "S",
    "month": "2026-03",
    "peak": 8.5,
    "peak_slot": "2026-03-05T00:10:00Z",
    "mean": 4.5,
    "p95": 8.5,
    "slots": 3,
    "missing": 1,
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "key.txt").write_text(key().public.pem())
    (tmp_path / "good.txt").write_bytes(log(LINES))
    (tmp_path / "sent.zip").write_bytes(zipped({"a/log.txt": log(["March", FORGED, LINES[1]])}))
    return tmp_path


def test_verify_counts_and_names_every_line_that_is_left_out(command):
    assert (
        command("verify", "--key", "key.txt", "good.txt").out == "3 valid, 0 duplicate, 0 invalid\n"
    )
    done = command("verify", "--key", "key.txt", "--json", "good.txt", "sent.zip", expect=1)
    found = json.loads(done.out)
    assert (found["valid"], found["duplicate"], found["invalid"]) == (3, 1, 2)
    assert done.err.splitlines() == [
        "sent.zip/a/log.txt:1: not an audit line",
        "sent.zip/a/log.txt:2: bad signature",
    ]


def test_verify_fails_on_an_empty_file_and_on_another_contract(command, folder):
    (folder / "empty.txt").touch()
    assert "0 valid" in command("verify", "--key", "key.txt", "empty.txt", expect=1).out
    done = command("verify", "--key", "key.txt", "--contract", "OTHER", "good.txt", expect=1)
    assert done.err == "good.txt:1-3: unknown contract\n"


def test_a_file_that_is_no_key_is_bad_usage(command):
    assert "good.txt" in command("verify", "--key", "good.txt", "good.txt", expect=2).err


def test_lines_may_come_through_a_pipe():
    assert meterd("verify", "--key", "key.txt", "-", input="\n".join(LINES)).stdout[0] == "3"


def test_a_terminal_gets_a_progress_bar_and_stdout_stays_clean():
    ours, theirs = pty.openpty()
    done = subprocess.run(
        [*METERD, "verify", "--key", "key.txt", "--json", "good.txt"],
        stdout=subprocess.PIPE,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
    )
    shown = os.read(ours, 1 << 16)
    for descriptor in (ours, theirs):
        os.close(descriptor)
    assert b"Checking lines" in shown
    assert json.loads(done.stdout)["valid"] == 3


def test_report_gives_the_same_figures_in_each_form(command):
    def report(*options):
        return command("report", "--key", "key.txt", *options, "good.txt", "sent.zip").out

    assert json.loads(report("--json")) == [FIGURES]
    (row,) = csv.DictReader(report("--csv", "--limit", "2").splitlines())
    assert (row["peak"], row["mean"], row["seconds_over_limit"]) == ("8.50", "4.50", "1200")
    assert "2026-03 8.50 2026-03-05 00:10 4.50 8.50 3 10m 1" in " ".join(report().split())
    (server,) = json.loads(report("--json", "--details"))[0]["servers"]
    assert server["silent"] == [{"from": "2026-03-05T00:20:00Z", "until": "2026-03-05T00:30:00Z"}]


@pytest.mark.parametrize("contract", ["=1+1", "+1", "-1", "@SUM(A1)"])
def test_a_contracts_id_is_no_formula_in_csv(command, folder, contract):
    (folder / "odd.txt").write_bytes(log(texts([1], contract=contract)))
    rows = command("report", "--key", "key.txt", "--csv", "odd.txt").out.splitlines()
    assert next(csv.DictReader(rows))["contract"] == f"'{contract}"


def test_report_fails_when_its_figures_may_be_too_low(command, folder):
    (folder / "cut.zip").write_bytes(zipped({"log.txt": log(texts([5, 6]))})[:60])
    done = command("report", "--key", "key.txt", "--json", "good.txt", "cut.zip", expect=1)
    assert "cut.zip" in done.err
    assert "may be too low" in done.err


def test_html_with_its_name_forgotten_overwrites_no_audit_log(command, folder):
    done = command("report", "--key", "key.txt", "--html", "good.txt", "sent.zip", expect=2)
    assert "would overwrite good.txt" in done.err
    assert (folder / "good.txt").read_bytes() == log(LINES)
