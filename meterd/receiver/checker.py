"""Decrypts bodies, and checks lines against their contracts' keys.

Both jobs hold the GIL, so large ones go to worker processes. Small ones are done in the calling
thread, as are large ones when a worker has died.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import TypeVar

from meterd.base.workers import worker_pool
from meterd.formats import ciphers
from meterd.receiver.signers import Checked, Signers, find_signers
from meterd.receiver.store.contracts import ContractKey

T = TypeVar("T")
U = TypeVar("U")

_FEW_LINES, _FEW_BYTES = 400, 100_000
_LINES_PER_TASK = 2000


class LineChecker:
    """Verifies lines and decrypts bodies. It blocks, so call it from a thread."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None
        self._lock = threading.Lock()

    def decrypt(self, key: bytes, iv: bytes, body: bytes) -> bytes:
        (plaintext,) = self._map(partial(ciphers.decrypt, key, iv), [body], len(body) > _FEW_BYTES)
        return plaintext

    def check(self, texts: Sequence[str], keys: Mapping[str, Sequence[ContractKey]]) -> Checked:
        """`keys` names every contract whose lines may count. The rejected are in order."""
        signers: Signers = {
            contract: {item.key: item.revoked for item in items if not item.relay}
            for contract, items in keys.items()
        }
        parts = [texts[at : at + _LINES_PER_TASK] for at in range(0, len(texts), _LINES_PER_TASK)]
        found = self._map(partial(find_signers, signers), parts, len(texts) > _FEW_LINES)
        whole = Checked([], {})
        for number, (runs, rejected) in enumerate(found):
            whole.runs.extend(runs)
            whole.rejected.update(
                (number * _LINES_PER_TASK + at, rejected[at]) for at in sorted(rejected)
            )
        return whole

    def close(self) -> None:
        with self._lock:
            pool, self._pool = self._pool, None
        if pool:
            pool.shutdown()

    def _map(self, work: Callable[[T], U], parts: Sequence[T], is_large: bool) -> list[U]:
        if is_large:
            with self._lock:
                pool = self._pool = self._pool or worker_pool()
            try:
                return list(pool.map(work, parts))
            except BrokenProcessPool:
                self.close()  # A worker was killed. The next batch gets new ones.
        return list(map(work, parts))
