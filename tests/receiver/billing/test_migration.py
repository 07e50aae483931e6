"""The month-end on the released version's database, and in a copy of the database."""

import json
import subprocess
from contextlib import closing

import pytest

from meterd.db import billing_schema
from meterd.db.copying import copy_database
from meterd.db.database import Database
from meterd.db.schema import metadata
from meterd.receiver.billing.rows import month_end
from tests.fixtures.outputs import FIXTURES, private_copy
from tests.support.billing import Clerk, at, run_of
from tests.support.lines import CONTRACT, MAC
from tests.support.parties import edit_yaml
from tests.support.postgres import tool

RELEASED = next(path for path in FIXTURES if path.name == "0.1")


@pytest.mark.parametrize("engine", ["sqlite", "postgresql"])
def test_the_released_databases_months_keep_their_figures_and_can_be_closed(
    engine, tmp_path, command, request
):
    home = private_copy(RELEASED, tmp_path / "home")
    if engine == "postgresql":
        url = request.getfixturevalue("postgres").new_database().value
        load = [tool("psql"), "-q", "-v", "ON_ERROR_STOP=1", "-f", home / "postgresql.sql", url]
        subprocess.run(load, check=True, capture_output=True)
        edit_yaml(home / "vendor/receiver.yaml", {"database": url})
    outputs = json.loads((RELEASED / "outputs.json").read_text())
    released = outputs[f"receiver figures --json --conf vendor {CONTRACT}"]["stdout"]
    [march] = (row for row in released if (row["month"], row["type"]) == ("2026-03", "S"))
    names = "peak", "peak_slot", "mean", "p95", "slots", "missing", "limit", "seconds_over_limit"
    clerk = Clerk(command, home / "vendor")
    assert clerk.row("2026-03", *names) == [march[name] for name in names]

    clerk.run("close-month 2026-03 ID --force")
    today = json.loads(clerk.run("figures ID --json").out)
    assert [[row[n] for n in names] for row in today] == [
        [row[n] for n in names] for row in released
    ]
    (home / "statement.txt").write_text(clerk.run("statement ID 2026-03").out)
    (home / "lines.txt").write_text(clerk.run("export ID").out)
    command(
        *("verify-statement", home / "statement.txt", home / "lines.txt"),
        *("--receiver-key", home / "vendor/receiver_public_key.txt"),
        *("--key", home / "site/logs/rsa_public_key.txt"),
    )


def test_a_copy_of_the_database_has_the_whole_month_end(clerk, postgres):
    clerk.store(run_of("2025-11-29", "2025-11-30"))
    for words in (
        "set-contract ID --limit 5 --from 2025-11-10",
        f"retire-site ID {MAC}",
        "void ID --from 2025-11-02 --until 2025-11-03 --reason 'Tab\\\\t test'",
        "close-month 2025-11",
        "add-token erp",
        "add-contract OLD",
        "archive-contract OLD",
    ):
        clerk.run(words)
    source, now = clerk.service.database, at("2026-01-01")
    ours = [
        t for t in vars(billing_schema).values() if any(t is u for u in metadata.tables.values())
    ]
    with closing(Database(postgres.new_database())) as target:
        counts = copy_database(source, target)
        assert [table.name for table in ours if not counts[table.name]] == []
        assert month_end(target, "2025-11", now) == month_end(source, "2025-11", now)
