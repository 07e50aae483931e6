"""What somebody does to the rows directly is caught, and located."""

from dataclasses import replace

import pytest

from meterd.db.schema import entries
from meterd.ledger.entry import Draft
from meterd.ledger.verify import Cause, verify_all
from meterd.ledger.witness import verify_ledger
from tests.support.ledger import as_administrator, new_application, search, sha512, write
from tests.support.wire import small_identity

EDIT, DELETE = (
    "UPDATE ledger_entries SET {} WHERE chain = :chain AND {}",
    ("DELETE FROM ledger_entries WHERE chain = :chain AND {}"),
)
HEAD_TO_4 = (
    "UPDATE ledger_heads SET (position, entry, hash) = (SELECT position, id, hash "
    "FROM ledger_entries WHERE chain = :chain AND position = 4) WHERE chain = :chain"
)
CASES = {
    "edit": ([EDIT.format("details = 'free'", "position = 3")], [(Cause.ALTERED, 3, 3)]),
    "edit two": (
        [EDIT.format("time = 1", "position IN (1, 6)")],
        [(Cause.ALTERED, 1, 1), (Cause.ALTERED, 6, 6)],
    ),
    "move a character to the next field": (
        [EDIT.format("actor_id = 'an', action = 'nPAY'", "position = 2")],
        [(Cause.UNSEALED, 2, 2)],
    ),
    "delete": ([DELETE.format("position IN (3, 4)")], [(Cause.MISSING, 3, 4)]),
    "delete the first": ([DELETE.format("position = 1")], [(Cause.MISSING, 1, 1)]),
    "delete and close the gap": (
        [
            DELETE.format("position = 5"),
            EDIT.format("position = 5", "position = 6"),
            "UPDATE ledger_heads SET position = 5 WHERE chain = :chain",
        ],
        [(Cause.MOVED, 5, 5)],
    ),
    "swap": (
        [EDIT.format(f"position = {b}", f"position = {a}") for a, b in ((2, 0), (3, 2), (0, 3))],
        [(Cause.MOVED, 2, 4)],
    ),
    "hide below the start": (
        [EDIT.format("position = -3", "position = 3")],
        [(Cause.MISSING, 3, 3), (Cause.STRAY, 0, 0)],
    ),
    "cut the tail": ([DELETE.format("position > 4")], [(Cause.MISSING, 5, 6)]),
    "cut the tail and mend the head": (
        [DELETE.format("position > 4"), HEAD_TO_4],
        [(Cause.HEAD, 4, 4)],
    ),
    "delete the head": (["DELETE FROM ledger_heads WHERE chain = :chain"], [(Cause.HEAD, 6, 6)]),
    "plant a key": (
        ["UPDATE ledger_applications SET public_key = 'mine' WHERE id = :chain"],
        [(Cause.APPLICATION, 0, 0)],
    ),
    "delete the application": (
        ["DELETE FROM ledger_applications WHERE id = :chain"],
        [(Cause.APPLICATION, 0, 0)],
    ),
}


@pytest.fixture
def location(database_location):
    return database_location


def new_chain(service, name="billing", length=6):
    chain = new_application(service, name)[0].id
    write(service, chain, *(Draft("ann", action="PAY", details=f"{n}") for n in range(length)))
    return chain


def faults(reports):
    return {r.name: [(f.cause, f.first, f.last) for f in r.faults] for r in reports if r.faults}


def test_each_kind_of_tampering_is_located_and_outlasts_later_entries(service):
    chains = {name: new_chain(service, name) for name in (*CASES, "untouched")}
    assert faults(verify_all(service.ledger, {})) == {}
    for name, (statements, _) in CASES.items():
        as_administrator(service, *statements, chain=chains[name])
    expected = {name: found for name, (_, found) in CASES.items()}
    expected[chains["delete the application"]] = expected.pop("delete the application")
    assert faults(verify_all(service.ledger, {})) == expected
    for chain in chains.values():
        write(service, chain, Draft(), Draft())
    assert faults(verify_all(service.ledger, {})).keys() == expected.keys()


def test_no_column_can_be_changed_unnoticed(service):
    columns = [c for c in entries.c if c.name not in ("number", "chain", "position")]
    for column in columns:
        value = f"{column.name} + 1" if column.name in ("version", "time") else "'[1]'"
        edit = EDIT.format(f"{column.name} = {value}", "position = 2")
        as_administrator(service, edit, chain=new_chain(service, column.name, 3))
    first = {name: found[0][1] for name, found in faults(verify_all(service.ledger, {})).items()}
    assert first == {column.name: 2 for column in columns}


def test_fault_far_into_a_chain_is_named_by_its_entry(service):
    chain = new_chain(service, length=450)
    (entry,) = search(service, chain, "details:400")
    as_administrator(service, EDIT.format("details = ''", "position = 401"), chain=chain)
    _, report = verify_all(service.ledger, {})
    assert report.entries == 450
    assert list(map(str, report.faults)) == [f"entry 401 ({entry.id}): {Cause.ALTERED}"]


def test_recomputing_the_chains_needs_the_receivers_key(service):
    chain = new_chain(service)
    last, before = search(service, chain, count=2)
    forged = sha512(f"annPAYfree{last.time}{chain}BUSINESS_LOGIC_ENTRY{before.hash}")
    as_administrator(
        service,
        EDIT.format("details = 'free', hash = :forged", "position = 6"),
        "UPDATE ledger_heads SET hash = :forged",
        chain=chain,
        forged=forged,
    )
    write(replace(service, identity=small_identity("administrator")), chain, Draft())
    found = faults(verify_all(service.ledger, {}))
    assert found == {"billing": [(Cause.UNSEALED, 6, 7), (Cause.HEAD, 7, 7)]}


async def test_rollback_is_caught_by_a_kept_hash_and_by_the_witness(service, billing, tmp_path):
    witness = tmp_path / "witness.json"
    early = await billing.log("simple", "early")
    as_administrator(service, "CREATE TABLE backup AS SELECT * FROM ledger_heads")
    kept = await billing.log("simple", "awkward")
    answer = await billing.verify(kept["lastKnownHash"])
    assert (answer["failure"], answer["auditLogEntryId"]) == (None, kept["logEntryId"])
    assert faults(verify_ledger(service.ledger, witness).reports) == {}
    as_administrator(
        service,
        "DELETE FROM ledger_entries WHERE position = 2",
        "DELETE FROM ledger_heads",
        "INSERT INTO ledger_heads SELECT * FROM backup",
    )
    await billing.log("simple", "harmless")
    assert faults(verify_all(service.ledger, {})) == {}
    assert (await billing.verify(kept["lastKnownHash"]))["failure"] == "HASH_NOT_FOUND"
    assert (await billing.verify(early["lastKnownHash"]))["failure"] is None
    for _ in range(2):
        found = faults(verify_ledger(service.ledger, witness).reports)
        assert found == {"billing": [(Cause.ROLLED_BACK, 2, 2)]}

    assert faults(verify_ledger(service.ledger, witness, accept=True).reports) == {}
    assert faults(verify_ledger(service.ledger, witness).reports) == {}
    as_administrator(service, "UPDATE ledger_entries SET details = '' WHERE position = 1")
    assert faults(verify_ledger(service.ledger, witness).reports) == {
        "billing": [(Cause.ALTERED, 1, 1)]
    }


async def test_hash_of_an_altered_entry_is_not_confirmed(service, billing):
    hashes = [(await billing.log("simple", "x"))["lastKnownHash"] for _ in range(4)]
    edits = EDIT.format("address = ''", "position = 1"), DELETE.format("position = 2")
    as_administrator(service, *edits, chain=billing.id)
    assert [(await billing.verify(digest))["failure"] for digest in hashes] == [
        *("HASH_MISMATCH", "HASH_NOT_FOUND", "MISSING_PREVIOUS_ENTRY", None)
    ]


@pytest.mark.parametrize("database_location", ["sqlite"], indirect=True)
def test_values_of_the_wrong_type_are_faults_like_any_other(service):
    names = [column.name for column in entries.c if column.name != "number"]
    for name in names:
        for value in ("x'00ff'", "2.5", "CAST(x'ff' AS TEXT)")[: 2 if name == "chain" else 3]:
            chain = new_chain(service, f"{name} {value}", 3)
            as_administrator(service, EDIT.format(f"{name} = {value}", "position = 2"), chain=chain)
    reports = [
        report for report in verify_all(service.ledger, {}) if report.name.split()[0] in names
    ]
    assert [report.faults[0].first for report in reports] == [2] * (3 * len(names) - 1)


@pytest.mark.parametrize("database_location", ["sqlite"], indirect=True)
def test_unusable_witness_is_reported_and_hides_no_fault(service, tmp_path):
    as_administrator(service, DELETE.format("position = 1"), chain=new_chain(service))
    damaged = tmp_path / "witness.json"
    damaged.write_text("[")
    for witness, problem in ((damaged, "is damaged"), (tmp_path / "no/witness", "cannot write")):
        outcome = verify_ledger(service.ledger, witness, accept=True)
        assert problem in outcome.problem
        assert faults(outcome.reports) == {"billing": [(Cause.MISSING, 1, 1)]}
    assert damaged.read_text() == "["
