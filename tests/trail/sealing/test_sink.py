import multiprocessing
import re
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from meterd.trail.sealing.state import SealState, locked_state
from meterd.trail.verify.run import verify
from tests.support.programs import wait_until
from tests.support.trail import Host, kill, msgids, note, values


def test_a_signal_and_a_shutdown_each_end_a_chain(tmp_path):
    host = Host(tmp_path)
    trail = host.open()
    note(trail, "a")
    trail.cut()
    note(trail, "b")
    trail.close()
    assert msgids(host.lines()) == ["CHAIN_START", "EXPORT", "CHAIN_END"] * 2
    assert values("reason", host.lines()) == ["signal", "shutdown"]
    host.verified()


def test_the_file_rotates_by_size_and_a_set_number_are_kept(tmp_path):
    host = Host(tmp_path, max_size=1000, keep=2).run(*range(20))
    assert len(host.files()) == 3
    for file in host.files():
        assert re.fullmatch("CHAIN_START(EXPORT)+CHAIN_END", "".join(msgids(_lines(file))))
        assert sum(map(len, _lines(file)[1:-1])) <= 1000
    kept = list(map(int, host.marks()))
    assert kept == list(range(kept[0], 20))
    assert "--pruned" in host.verify().faults[0].text
    host.verified(pruned=True)


def _lines(file):
    return file.read_bytes().splitlines()


@pytest.mark.parametrize("step", [3600, -3600])
def test_the_file_rotates_by_age_across_restarts(tmp_path, step):
    host = Host(tmp_path, every=timedelta(hours=1)).run("a")
    host.clock.step(step * 0.9)
    host.run("b").clock.step(step * 0.1)
    host.run("c").verified()
    assert [values("mark", _lines(file)) for file in host.files()] == [["a", "b"], ["c"]]


def test_a_file_that_is_moved_away_goes_on_in_the_next(tmp_path):
    host = Host(tmp_path)
    trail = host.open()
    note(trail, "a")
    moved = host.file.rename(tmp_path / "moved")
    note(trail, "b")
    trail.close()
    findings = verify([moved, host.file], host.keys)
    assert (findings.faults, findings.chains, findings.records) == ([], 1, 4)


def test_a_command_shares_the_daemons_chain_and_leaves_it_open(tmp_path):
    host = Host(tmp_path)
    daemon, command = host.open(), host.open(daemon=False)
    note(daemon, "a")
    note(command, "b")
    command.close()
    note(daemon, "c")
    daemon.close()
    assert (host.marks(), host.verified().chains) == (["a", "b", "c"], 1)


def test_a_command_that_outlives_the_daemon_ends_its_own_chain(tmp_path):
    host = Host(tmp_path)
    daemon, command = host.open(), host.open(daemon=False)
    note(command, "a")
    note(daemon, "b")
    daemon.close()
    note(command, "c")
    command.close()
    findings = host.verified()
    assert (findings.chains, findings.interrupted) == (2, 0)


def _write_from_threads(host, name):
    trail = host.open(daemon=name == "daemon")
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda number: note(trail, f"{name}{number}"), range(100)))
    trail.close()


def test_processes_and_threads_write_one_trail_through_rotations(tmp_path):
    host, names = Host(tmp_path, max_size=20_000), ["daemon", "upload", "rotate"]
    spawn = multiprocessing.get_context("spawn")
    processes = [spawn.Process(target=_write_from_threads, args=(host, name)) for name in names]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert sorted(host.marks()) == sorted(f"{name}{n}" for name in names for n in range(100))
    assert host.verified().interrupted == 0
    assert len(host.files()) > 3


def test_a_stuck_process_does_not_hold_up_the_daemon_or_cost_it_a_record(tmp_path):
    host = Host(tmp_path)
    daemon = host.open()
    with locked_state(host.settings.state, 1):
        note(daemon, "a", "b")
        assert host.marks() == []
    wait_until(lambda: host.marks() == ["a", "b"], "the records that waited")
    daemon.close()
    host.verified()


def test_a_new_key_takes_over_under_a_running_daemon(tmp_path):
    host = Host(tmp_path)
    daemon = host.open()
    note(daemon, "old")
    host.new_key()
    note(daemon, "new")
    daemon.close()
    assert host.verified().interrupted == 0
    assert not verify([host.file], host.keys[1:], pruned=True).faults
    assert verify([host.file], host.keys[:1], pruned=True).faults


@pytest.mark.parametrize("damage", [b"", b"{}", b"\0" * 512, None])
def test_without_its_state_the_trail_says_so_and_loses_nothing(tmp_path, damage):
    host = Host(tmp_path).run("sealed")
    host.settings.state.unlink() if damage is None else host.settings.state.write_bytes(damage)
    daemon = host.open()
    note(daemon, "keyless")
    assert "meterd trail new-key" in daemon.problems()[0]
    assert values("mark", _lines(tmp_path / "trail.log.unsealed")) == ["keyless"]
    host.new_key()
    note(daemon, "sealed again")
    assert daemon.problems() == []
    daemon.close()
    assert "set up anew" in host.verify().faults[0].text
    for file, key in zip(host.files(), host.keys, strict=True):
        assert not verify([file], [key]).faults


def test_an_editor_that_drops_the_last_line_ending_costs_no_record(tmp_path):
    host = Host(tmp_path)
    daemon = host.open()
    note(daemon, "a")
    kill(daemon)
    host.file.write_bytes(host.file.read_bytes().rstrip())
    assert host.run("b").verified().records == 5


def test_a_first_record_that_is_torn_is_removed(tmp_path):
    host = Host(tmp_path).run("a")
    state, before = host.settings.state.read_bytes(), host.file.read_bytes()
    start = host.run("b").lines()[3]
    # Among them, just after the tag that it quotes, and just after its own.
    for length in (1, start.index(b'"] integrity'), len(start) - len(" chain=new"), len(start)):
        host.settings.state.write_bytes(state)
        host.file.write_bytes(before + start[:length])
        assert host.run("c").verified().records == 6


def test_the_largest_state_fits_one_sector(tmp_path):
    host, big, key = Host(tmp_path), 10**9 - 1, bytes(32)
    numbers = dict.fromkeys(("records", "synced", "lost"), big)
    sizes = dict.fromkeys(("size", "weight", "begun"), big * 100)
    state = SealState(
        "0" * 16, key, 10**7, mac=key, record_key=key, proof="0" * 32, **numbers, **sizes
    )
    with locked_state(host.settings.state, 1) as stored:
        stored.write(state)
        assert stored.read() == state
    assert host.settings.state.stat().st_size == 512
