"""Adds to the sealed file, for one turn at the lock.

All processes add to the same open chain. Each step writes the file first and the state second, so
a process that dies between the two leaves records that the next one can check and take over. A
chain's first and last records reach the disk before the state moves on: no chain number is ever
skipped or used twice, and no key is destroyed before its chain's end is safe.
"""

from typing import NamedTuple

from meterd.base.clock import Clock
from meterd.trail import seal
from meterd.trail.events import Event, Kind, own_event
from meterd.trail.files import TrailFile
from meterd.trail.flood import is_noise
from meterd.trail.links import Anchor, Interruption, Link
from meterd.trail.record import format_record
from meterd.trail.seal import Chain
from meterd.trail.settings import TrailSettings
from meterd.trail.state import Presence, StateFile


class Mark(NamedTuple):
    """The latest record, and the proof that an interruption just after it would need."""

    anchor: Anchor
    proof: str


class Writer:
    def __init__(
        self, stored: StateFile, file: TrailFile, settings: TrailSettings, clock: Clock
    ) -> None:
        self._stored = stored
        self._file = file
        self._settings = settings
        self._clock = clock
        self._state = state = stored.read()
        if not state.record_key or state.abandoned or file.size() != state.size:
            self._catch_up()

    def join(self, presence: Presence) -> None:
        """A chain that is open while no other writer lives was interrupted."""
        if presence.joined or not presence.join():
            return
        try:
            self._catch_up()
            if self._state.record_key:
                self._state.abandoned = True
                self._stored.write(self._state)
        except OSError:
            presence.leave()
            raise

    def own_up(self) -> None:
        """Records what an earlier process lost."""
        if self._state.lost:
            self.add(own_event(self._clock.now(), Kind.TRAIL_GAP, count=self._state.lost))
            self._state.lost = 0
            self._stored.write(self._state)

    def note_lost(self, records: int) -> None:
        """For a process that is exiting. It works on a full disk."""
        self._state.lost += records
        self._stored.write(self._state, sync=True)

    def add(self, event: Event) -> None:
        entry = format_record(event, self._settings.heading)
        weight = 0 if is_noise(event) else len(entry) + seal.MOST_ADDED
        if self._is_due(weight):
            self.end("rotation")
            self._file.rotate(self._settings.keep)
        chain = self.open_chain()
        self._append(chain, entry)
        self._state.weight += weight
        self._stored.write(self._state)

    def open_chain(self) -> Chain:
        """The chain to add to, which is begun if need be."""
        state = self._state
        if (chain := state.chain()) and not state.abandoned:
            return chain
        previous, interruption = state.tag, None
        if chain:
            interruption = Interruption(chain.records, state.synced, state.proof)
            # A power cut may have taken the last records that the state knows of.
            previous = seal.tag_of(self._file.last_line()) or previous
        link = Link(state.key_id, state.number + 1, previous, interruption)
        chain = Chain(state.next_seed)
        self._append(chain, self._own(Kind.CHAIN_START, **link.parameters()))
        self._begun()
        return chain

    def end(self, reason: str) -> None:
        if self._state.record_key:
            self._append(self.open_chain(), self._own(Kind.CHAIN_END, reason=reason))
            self._ended()

    def change_key(self, key: bytes) -> None:
        """The new key begins a new file, so that it can be verified without the old."""
        self.end("new key")
        self._file.rotate(self._settings.keep)
        state = self._state
        state.key_id, state.next_seed, state.number = seal.key_id(key), seal.seed_of(key), 0
        self._stored.write(state, sync=True)

    def mark(self) -> Mark | None:
        """None after a crash too, as a power cut may have taken the latest record."""
        state = self._state
        if not (state.number and state.tag) or state.abandoned:
            return None
        anchor = Anchor(state.key_id, state.number, state.records, state.tag)
        return Mark(anchor, seal.proof_of_interruption(state.record_key))

    def note_synced(self, mark: Mark) -> None:
        state, anchor = self._state, mark.anchor
        still_open = state.record_key and (state.key_id, state.number) == anchor[:2]
        if still_open and state.synced < anchor.record:
            state.synced, state.proof = anchor.record, mark.proof
            self._stored.write(state)

    def _own(self, kind: Kind, /, **parameters: object) -> bytes:
        event = own_event(self._clock.now(), kind, **parameters)
        return format_record(event, self._settings.heading)

    def _append(self, chain: Chain, entry: bytes) -> None:
        state = self._state
        if not self._file.size():
            state.weight, state.begun = 0, int(self._clock.now())
        state.size = self._file.append(chain.seal(entry))
        state.stand_at(chain)

    def _begun(self) -> None:
        state = self._state
        self._file.sync()
        state.next_seed = seal.next_seed(state.next_seed)
        state.number += 1
        state.synced, state.abandoned = 1, False
        state.proof = seal.proof_of_interruption(state.record_key)
        self._stored.write(state, sync=True)

    def _ended(self) -> None:
        self._file.sync()
        self._state.forget_chain()
        self._stored.write(self._state, sync=True)

    def _is_due(self, weight: int) -> bool:
        state, settings = self._state, self._settings
        if not self._file.size():
            return False
        # With the clock set back, the file would otherwise outstay its time by as much.
        too_old = abs(self._clock.now() - state.begun) >= settings.every.total_seconds()
        return too_old or (weight > 0 and 0 < state.weight > settings.max_size - weight)

    def _catch_up(self) -> None:
        """Takes over what a writer added but did not live to count.

        Anything else that differs is left for the verifier to find.
        """
        state, file = self._state, self._file
        file.mend(state.tag)
        if chain := state.chain():
            for line in file.lines_from(state.size):
                if not chain.follow([line]):
                    break
                state.stand_at(chain)
                if seal.is_end(line):
                    self._ended()
                    break
        last, chain = file.last_line(), Chain(state.next_seed)
        moved, state.size = state.size != file.size(), file.size()
        if chain.begin(last):
            if state.size == len(last) + 1:
                state.weight, state.begun = 0, int(self._clock.now())
            state.stand_at(chain)
            self._begun()
        elif moved:
            self._stored.write(state)
