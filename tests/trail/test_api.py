import pytest

from meterd.errors import UploadError
from meterd.trail.api import Sink, Trail
from meterd.trail.events import Kind


class Kept(Sink, list):
    write = list.append


def test_an_action_makes_two_records_with_one_request_id():
    kept = Kept()
    with Trail([kept]).action(Kind.UPLOAD, lines=3, absent=None) as outputs:
        outputs["new"] = 2
    assert [(event.point, event.parameters) for event in kept] == [
        ("METHOD_INPUT", {"lines": "3"}),
        ("METHOD_OUTPUT", {"new": "2"}),
    ]
    assert kept[0].context.request_id == kept[1].context.request_id


@pytest.mark.parametrize(
    ("error", "shown"), [(UploadError("no route"), "no route"), (KeyError("hunter2"), "KeyError")]
)
def test_a_failed_action_shows_only_our_own_messages(error, shown):
    kept = Kept()
    with pytest.raises(type(error)), Trail([kept]).action(Kind.UPLOAD):
        raise error
    assert (kept[1].point, kept[1].parameters) == ("METHOD_EXCEPTION", {"error": shown})
