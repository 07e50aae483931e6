import json
import shutil

import pytest

from meterd.errors import UploadError
from meterd.formats.envelope import Call
from meterd.formats.messages import join_lines
from meterd.receiver.store import lines
from tests.support.exchange import WiredLicensee, licensee_fixture, receiver_fixture  # noqa: F401
from tests.support.lines import CONTRACT, INSTANCE, key, line, texts


def said(licensee, receiver):
    wrapping = receiver.service.identity.wrapping
    return [(request.call, request.open(wrapping)[0]) for request in licensee.wire.requests]


async def test_i_hold_4_to_8_here_are_7_and_8_send_me_1_to_3(licensee, receiver):
    receiver.add(*map(line, range(1, 7)))
    licensee.folder.history.write_bytes(join_lines(texts(range(4, 9))))
    result = await licensee.uploader().sync()
    assert (result.sent, result.fetched) == (2, 3)
    _, (_, held), (_, sent), (_, wanted) = said(licensee, receiver)
    stream = {"contract": CONTRACT, "instance": INSTANCE, "type": "S"}
    assert json.loads(held)["streams"] == [stream | {"counters": "4-8"}]
    assert sent == join_lines(texts([7, 8]))
    assert json.loads(wanted)["streams"] == [stream | {"counters": "1-3"}]
    assert sorted(licensee.history()) == receiver.stored() == texts(range(1, 9))


async def test_in_agreement_it_is_one_small_call_that_reads_no_history(licensee, monkeypatch):
    await licensee.send(texts([*range(1, 300), *range(302, 390)]))
    await licensee.uploader().sync()
    licensee.wire.requests.clear()
    read, chunks = [], licensee.folder.disk.chunks.__func__
    monkeypatch.setattr(
        type(licensee.folder.disk),
        "chunks",
        lambda disk, path, offset=0: (read.append(path.name), chunks(disk, path, offset))[1],
    )
    await licensee.uploader().sync()
    assert licensee.wire.calls == [Call.HOLDINGS]
    assert len(licensee.wire.requests[0].body) < 300
    assert read == ["statements.txt"]


async def test_a_receiver_restored_from_an_old_backup_gets_everything_again(licensee, receiver):
    await licensee.send(texts([1, 2]))
    backup = receiver.backup()
    await licensee.send(texts([3, 4]) + texts([1], instance="later"))
    receiver.restore(backup)
    assert (await licensee.uploader().sync()).sent == 3
    assert sorted(receiver.stored()) == sorted(licensee.history())


@pytest.mark.parametrize("loss", ["the file", "its end", "the whole folder"])
async def test_a_site_gets_its_lost_history_back(licensee, loss):
    mac = licensee.site().mac
    ours = texts([1, 2, 3], mac=mac) + texts([1], instance="later", mac=mac)
    await licensee.send(ours)
    await licensee.uploader().sync()
    if loss == "the file":
        licensee.folder.history.unlink()
    elif loss == "its end":
        licensee.folder.history.write_bytes(join_lines(ours[:1]))
    else:
        shutil.rmtree(licensee.folder.path)
        licensee.site().make_folders()
    await licensee.uploader().sync()
    assert sorted(licensee.history()) == sorted(ours)


async def test_a_site_does_not_fetch_its_neighbours_lines_nor_its_pending_ones(
    tmp_path, licensee, receiver, clock
):
    mac = licensee.site().mac
    receiver.add_contract(key("neighbour").public)
    neighbour = WiredLicensee(tmp_path / "neighbour", receiver, clock, signer=key("neighbour"))
    await neighbour.send(texts([1], instance="next door", signer=key("neighbour"), mac=mac))
    receiver.add(line(1, instance="same key, other machine"), line(1, mac=mac))
    licensee.add_pending(texts([1], mac=mac))
    assert (await licensee.uploader().sync()).fetched == 0
    assert licensee.history() == []


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (texts([1], signer=key("forger")), "none of our keys signed"),
        (texts([1, 5]), "line 5 of instance 9f1c0e7a5b3d4c21, which was not asked for"),
        ([], "fewer lines than it said it held"),
        (["hello"], "a line that is not an audit line"),
    ],
)
async def test_fetched_lines_must_be_ours_and_the_ones_asked_for(
    licensee, receiver, monkeypatch, answer, cause
):
    receiver.add(line(1), line(2))
    licensee.folder.history.write_bytes(join_lines(texts([2])))
    monkeypatch.setattr(lines, "read_lines", lambda *_: iter(answer))
    with pytest.raises(UploadError, match=cause):
        await licensee.uploader().sync()
    assert licensee.history() == texts([2])


async def test_retention_prunes_only_what_is_old_and_confirmed_and_leaves_it_pruned(
    licensee, receiver, clock
):
    licensee.configure(retention="1d")
    await licensee.send(texts([1, 2, 200]))
    unconfirmed = line(3, signer=key("unknown to the vendor")).text
    licensee.folder.disk.append(licensee.folder.history, join_lines([unconfirmed]))
    clock.advance(2 * 86400)
    for _ in range(2):
        await licensee.uploader().sync()
        assert licensee.history() == [line(200).text, unconfirmed]
    assert Call.FETCH not in licensee.wire.calls
    assert receiver.stored() == texts([1, 2, 200])
