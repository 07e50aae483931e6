from meterd.trail.events import Context, Kind, Point
from tests.support.trail import Host, msgids, note, values


def test_a_flood_of_404s_is_bounded_counted_and_pushes_no_history_out(tmp_path):
    host = Host(tmp_path, max_size=2000, keep=1, flood_limit=20)
    trail = host.open()
    note(trail, "before")
    context = Context(request_ip="192.0.2.7", request_path="/" + "x" * 5000)
    for _ in range(86400 // 4):
        host.clock.advance(4)
        trail.record(Kind.NOT_FOUND, Point.EXCEPTION, context)
    trail.record(Kind.NOT_AUTHORISED, Point.EXCEPTION)
    note(trail, "after")
    trail.close()
    kinds = msgids(host.lines())
    assert 20 <= kinds.count("NOT_FOUND") <= 40
    assert kinds.count("SUPPRESSED") <= 31
    assert kinds.count("NOT_FOUND") + sum(map(int, values("count", host.lines()))) == 86400 // 4
    assert values("busiest", host.lines())[0].startswith("192.0.2.7 (")
    assert (kinds.count("NOT_AUTHORISED"), host.marks()) == (1, ["before", "after"])
    host.verified()


def test_a_flood_of_failed_logins_hides_no_successful_one(tmp_path):
    host = Host(tmp_path, flood_limit=2)
    trail = host.open()
    for name in ["guess"] * 50 + ["right"]:
        context = Context()
        trail.record(Kind.LOGIN, Point.INPUT, context, mark=name)
        trail.record(Kind.LOGIN, Point.OUTPUT if name == "right" else Point.EXCEPTION, context)
    trail.close()
    assert host.marks() == ["guess", "guess", "right"]
    assert msgids(host.lines()).count("LOGIN") == 6
    assert values("count", host.lines()) == ["48"]
