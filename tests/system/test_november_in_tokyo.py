"""One month from its first upload to its amendment, with a real receiver and the real commands."""

import json

from meterd.formats.messages import join_lines
from meterd.formats.statement import statement_id
from tests.support.billing import OTHER_MAC, Clerk, at, run_of
from tests.support.commands import command_fixture  # noqa: F401
from tests.support.lines import key, record
from tests.support.parties import Licensee, Vendor

PEAKS = {
    "2025-10-31 23:00+09:00": "900.00",  # October's last hour in Tokyo.
    "2025-11-01 00:00+09:00": "70.00",  # Still October in UTC.
    "2025-11-25 12:00+09:00": "82.00",
    "2025-12-01 00:00+09:00": "800.00",  # Still November in UTC.
}
# November has 720 hours: the two above, and 718 with 10 sessions.
MEAN = round((70 + 82 + 718 * 10) / 720, 2)


def test_a_november_in_tokyo_is_closed_verified_and_amended(
    programs, tmp_path, command, database_location
):
    settings = {"database": database_location.value} if hasattr(database_location, "value") else {}
    vendor = Vendor(programs, tmp_path / "vendor", **settings)
    site, clerk = Licensee(programs, tmp_path / "site", vendor), Clerk(command, vendor.folder)
    logs, figures = (
        site.home / "logs",
        ("state", "peak", "mean", "seconds_over_limit", "late_lines"),
    )
    clerk.run(
        f"add-contract ID --key {site.folder.public_key} --timezone Asia/Tokyo --slot 1h --limit 75"
    )
    vendor.start()

    def upload(lines, records=()):
        site.add_pending(one.text for one in lines)
        site.folder.disk.append(site.folder.pending_records, join_lines(r.text for r in records))
        command("upload", "--conf", site.conf)

    def verify(statements, *files, expect=0):
        keys = "--receiver-key", vendor.public_key, "--key", site.folder.public_key
        done = command("verify-statement", statements, *keys, *files, expect=expect)
        return done.out + done.err

    span = "2025-10-31 00:00+09:00", "2025-12-02 00:00+09:00"
    every = run_of(*span, peaks=PEAKS, slot=3600, signer=key())
    records = [
        record(
            n,
            24 * n - 23,
            24 * n,
            start=every[24 * n - 24].stamp,
            slot_seconds=3600,
            instance="first",
        )
        for n in range(1, 33)
    ]

    # It lacks its last ten days.
    upload(every[: 21 * 24], records[:21])
    assert clerk.row("2025-11", *figures) == ["incomplete", 70, 10.13, 0, 0]
    assert "only up to 2025-11-21 00:00" in clerk.run("close-month 2025-11", expect=1).err

    upload(every[21 * 24 :], records[21:])
    ready = clerk.row()
    assert [ready[name] for name in (*figures, "warnings")] == ["ready", 82, MEAN, 3600, 0, []]
    options = "--timezone", "Asia/Tokyo", "--limit", 75, "--contract-slot", "1h", "--json"
    offline = json.loads(command("report", "--key", site.folder.public_key, *options, logs).out)
    assert offline == json.loads(clerk.run("figures ID --json").out)
    assert [(row["month"], row["peak"]) for row in offline] == [
        ("2025-10", 900),
        ("2025-11", 82),
        ("2025-12", 800),
    ]

    clerk.run("close-month 2025-11")
    first = clerk.run("statement ID 2025-11").out
    command("sync", "--conf", site.conf)
    assert site.folder.statements.read_text() == first
    verify(site.folder.statements, logs)

    # Neither an altered statement nor a history without the peak's line passes.
    (tmp_path / "altered.txt").write_text(first.replace('"82.00"', '"92.00"'))
    assert "did not sign" in verify(tmp_path / "altered.txt", logs, expect=1)
    (tmp_path / "history.txt").write_bytes(
        join_lines(t for t in site.history() if "|82.00|" not in t)
    )
    said = verify(
        site.folder.statements, tmp_path / "history.txt", site.folder.record_history, expect=1
    )
    assert "the statement says 82.00, but your files give 70.00" in said

    # A second server, which ran for the last two days, sends its lines after the bill.
    late = run_of(
        "2025-11-29 00:00+09:00",
        "2025-12-01 00:00+09:00",
        "90.00",
        slot=3600,
        signer=key(),
        instance="late",
        mac=OTHER_MAC,
    )
    upload(late)
    clerk.run("set-contract ID --limit 500")
    row = clerk.row()
    assert [row[name] for name in figures] == ["closed", 82, MEAN, 3600, 48]
    assert (row["if_amended"]["peak"], row["limit"]) == (100, 75)
    verify(site.folder.statements, logs)

    clerk.run("close-month 2025-11 --amend")
    assert clerk.row("2025-11", *figures) == ["closed", 100, MEAN + 6, 49 * 3600, 0]
    amended = clerk.statement()
    assert (amended.replaces, amended.terms.start) == (
        statement_id(first.strip()),
        at("2025-10-31 15:00"),
    )
    assert clerk.run("statement ID 2025-11 --number 1").out == first
    command("sync", "--conf", site.conf)
    assert site.folder.statements.read_text() == first + clerk.run("statement ID 2025-11").out
    verify(site.folder.statements, logs)
    assert vendor.program.stop() == 0
    clerk.run("verify-ledger")
    command("verify-trail", "--key", vendor.folder / "trail_key.hex", vendor.folder / "trail.log")
