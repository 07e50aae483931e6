from decimal import Decimal

import pytest

from meterd.formats.messages import join_lines
from meterd.sidecar.peak import Peak, month_peak
from tests.support.clock import MARCH_5 as T
from tests.support.exchange import licensee_fixture, receiver_fixture  # noqa: F401
from tests.support.lines import key, line, record, texts

STEADY = texts(range(1, 101), average="10.00")


def peak(licensee, lines, records=()):
    licensee.folder.history.write_bytes(join_lines(lines))
    licensee.folder.record_history.write_bytes(join_lines(x.text for x in records))
    return month_peak(licensee.site())


def test_no_lines_of_this_month_give_no_peak(licensee):
    assert peak(licensee, texts([1], stamp=T - 30 * 86400)) is None


def test_the_parts_of_a_restart_add_up_and_the_first_such_slot_is_named(licensee):
    parts = texts([50, 90], average="0.50", instance="next")
    assert peak(licensee, STEADY + parts) == Peak(Decimal("10.50"), T + 49 * 600)


def test_slots_that_a_restore_wrote_again_do_not_hide_the_true_peak(licensee):
    prints = {T + n * 600: (f"{n:011}",) for n in range(3)}
    again = texts([1, 2, 3], average="10.00", instance="restored")
    records = [
        record(100, 1, 100, fingerprints=prints),
        record(3, 1, 3, fingerprints=prints, instance="restored"),
    ]
    lines = [*STEADY, line(101, "12.00").text, *again]
    assert peak(licensee, lines, records) == Peak(Decimal("12.00"), T + 100 * 600)


@pytest.mark.parametrize(
    "other",
    [
        line(7, "99.00", instance="x", signer=key("forger")).text,
        line(7, "99.00", instance="x", contract="OTHER").text,
        line(7, "99.00", instance="x").text[:-40],
        line(7, "99.00", instance="x").text.replace("99.00", "9" * 5000),
        STEADY[6],
    ],
    ids=["forged", "another contract", "cut short", "damaged", "repeated"],
)
def test_a_line_that_does_not_count_makes_no_peak(licensee, other):
    assert peak(licensee, [*STEADY, other]) == Peak(Decimal("10.00"), T)
