"""`meterd verify` and `meterd report`, as a user sees them."""

import csv
import json
import os
import pty
import subprocess

import pytest

from meterd.auditlog.folder import Folder
from meterd.auditlog.pending import Pending, Records
from meterd.formats.coverage import Period, Quality
from tests.support.archives import log, zipped
from tests.support.clock import MARCH_5
from tests.support.commands import command_fixture  # noqa: F401
from tests.support.lines import key, line, record, texts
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


@pytest.fixture
def site(folder):
    """An audit folder. Its count was approximate for the first of three slots."""
    start, middle, end = (1000 * (MARCH_5 + seconds) for seconds in (0, 600, 1800))
    periods = (
        Period(start, middle, Quality.APPROXIMATE, "polled"),
        Period(middle, end, Quality.EXACT),
    )
    files = {
        "audit_log.history.txt": texts([1, 2]),
        "audit_log.txt": texts([3]),
        "coverage_log.txt": [record(3, 1, 3, periods=periods).text],
        "meterd.log": [f"DEBUG uploading {LINES[0]}"],
        "state/upload.json": [json.dumps(LINES)],
        **{name: ["text"] for name in ("README.txt", "statements.txt", "trail.000001.log")},
    }
    (folder / "logs" / "state").mkdir(parents=True)
    for name, rows in files.items():
        (folder / "logs" / name).write_bytes(log(rows))
    return folder / "logs"


def test_an_audit_folder_gives_its_lines_and_records_and_nothing_else(command, site):
    done = command("verify", "--key", "key.txt", "logs")
    assert (done.out, done.err) == (
        "3 valid, 0 duplicate, 0 invalid; 1 valid coverage record\n",
        "",
    )
    alone = json.loads(command("verify", "--key", "key.txt", "--json", "logs/coverage_log.txt").out)
    assert (alone["valid"], alone["records"]) == (0, 1)


def test_in_a_folder_logs_of_any_name_are_read_and_other_files_are_named(command, folder):
    (folder / "sent").mkdir()
    (folder / "sent" / "März.txt").write_bytes("\r\n".join(["Title", *LINES]).encode("utf-16"))
    (folder / "sent" / "more").write_bytes(zipped({"a": log([*texts([5]), record(1, 5, 5).text])}))
    (folder / "sent" / "notes.txt").write_text("Dear vendor")
    (folder / "sent" / "loop").symlink_to(".")
    (folder / "sent" / "gone").symlink_to("nowhere")
    os.mkfifo(folder / "sent" / "pipe")
    done = command("verify", "--key", "key.txt", "--json", "sent", expect=1)
    found = json.loads(done.out)
    assert (found["valid"], found["duplicate"], found["records"]) == (4, 0, 1)
    assert [file["file"] for file in found["unreadable"]] == ["sent/gone"]
    assert "sent/notes.txt: skipped, as it is not an audit log" in done.err


def test_warnings_and_shares_show_in_every_form(command, site):
    def report(*options):
        return command("report", "--key", "key.txt", *options, "logs")

    sentence = (
        "The count of site site-1 was not exact for 10 minutes, because it asks the broker at "
        "intervals, and can miss short sessions."
    )
    (row,) = json.loads(report("--json", "--details").out)
    assert [warning["message"] for warning in row["warnings"]] == [sentence]
    assert row["shares"] == {"exact": 66.67, "approximate": 33.33, "blind": 0, "unknown": 0}
    assert (row["slots"], row["servers"][0]["site"]) == (3, "site-1")
    (row,) = csv.DictReader(report("--csv").out.splitlines())
    assert (row["warnings"], row["warning_text"]) == ("approximate", sentence)
    assert row["exact_percent"] == "66.67"
    table, page = " ".join(report().out.split()), report("--html", "-").out
    assert all(sentence in text and "66.67%" in text for text in (table, page))
    assert '<line class="doubt doubt-approximate" x1="0.0%" x2="33.5%"' in page
    assert report("--json").err == "these figures have 1 warning; add --details\n"


def test_report_says_when_the_records_beside_a_log_were_not_given(command, site):
    done = command("report", "--key", "key.txt", "logs/audit_log.txt", "logs/audit_log.history.txt")
    assert done.err.startswith("logs/coverage_log.txt was not given")
    assert "Warnings" not in done.out


def test_months_and_times_follow_the_time_zone(command, folder):
    april = MARCH_5 + 27 * 86400 - 9 * 3600
    lines = [line(1, "5.00", stamp=april - 600), line(2, "7.00", stamp=april)]
    (folder / "log").write_bytes(log(one.text for one in lines))
    options = ("report", "--key", "key.txt", "log", "--timezone")
    rows = json.loads(command(*options, "Asia/Tokyo", "--json").out)
    assert [(row["month"], row["peak"], row["peak_slot"]) for row in rows] == [
        ("2026-03", 5, "2026-03-31T14:50:00Z"),
        ("2026-04", 7, "2026-03-31T15:00:00Z"),
    ]
    assert "2026-04 7.00 2026-04-01 00:00" in " ".join(command(*options, "Asia/Tokyo").out.split())
    assert ">1 Apr</text>" in command(*options, "Asia/Tokyo", "--html", "-").out
    assert '"Tokyo" is not a time zone' in command(*options, "Tokyo", expect=2).err


def test_the_contracts_slot_length_decides_whether_slots_are_too_long(command):
    options = ("report", "--key", "key.txt", "--csv", "good.txt")
    assert "slot_length" not in command(*options).out
    assert "slot_length" in command(*options, "--contract-slot", "5m").out


@pytest.mark.parametrize("given", ["sites/running", "sites"])
def test_the_latest_lines_of_a_running_site_have_their_record_too(command, folder, given):
    (folder / "sites/running/state").mkdir(parents=True)
    records = Records(closed=[record(1, 1, 1).text], open=record(2, 2, 2).text)
    Pending(Folder(folder / "sites/running")).commit({}, texts([1, 2]), lambda mark: records)
    (row,) = json.loads(command("report", "--key", "key.txt", "--json", "--details", given).out)
    assert (row["slots"], row["shares"]["exact"], row["warnings"]) == (2, 100, [])


def test_a_month_whose_lines_are_all_missing_is_not_passed_over_in_silence(command, folder):
    (folder / "april.txt").write_bytes(log([record(1, 5, 6, start=MARCH_5 + 30 * 86400).text]))
    done = command("report", "--key", "key.txt", "--json", "good.txt", "april.txt")
    assert [row["month"] for row in json.loads(done.out)] == ["2026-03"]
    assert done.err.startswith(
        "ACME-2026 has no lines for 2026-04, and so no figures. Site site-1 says that it saw its "
        "broker for 20 minutes, but those lines are not here."
    )
