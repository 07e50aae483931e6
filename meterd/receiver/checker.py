"""Checks lines against their contracts' keys, in other processes when there are many."""

import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from itertools import chain

from meterd.formats.line import Reason, parse_line
from meterd.receiver.signers import Signers, find_signers
from meterd.receiver.store.contracts import ContractKey
from meterd.receiver.store.lines import Genuine
from meterd.workers import worker_pool

_LINES_PER_TASK = 400


class Checker:
    """Blocks, so call it from a thread. Verifying holds the GIL, which is why it uses processes."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None
        self._lock = threading.Lock()

    def check(
        self, texts: Sequence[str], keys: Mapping[str, Sequence[ContractKey]]
    ) -> list[Genuine | Reason]:
        """A verdict for each text. `keys` names every contract whose lines may count."""
        signers: Signers = {
            contract: [(item.key, item.revoked) for item in items if not item.relay]
            for contract, items in keys.items()
        }
        verdicts = self._find_signers(texts, signers)
        return [
            verdict if isinstance(verdict, Reason) else Genuine(parse_line(text), verdict)
            for text, verdict in zip(texts, verdicts, strict=True)
        ]

    def close(self) -> None:
        with self._lock:
            pool, self._pool = self._pool, None
        if pool:
            pool.shutdown()

    def _find_signers(self, texts: Sequence[str], signers: Signers) -> list[str | Reason]:
        if len(texts) > _LINES_PER_TASK:
            starts = range(0, len(texts), _LINES_PER_TASK)
            parts = [texts[start : start + _LINES_PER_TASK] for start in starts]
            with self._lock:
                pool = self._pool = self._pool or worker_pool()
            try:
                return list(chain.from_iterable(pool.map(partial(find_signers, signers), parts)))
            except BrokenProcessPool:
                self.close()  # A worker was killed. The next batch gets new ones.
        return find_signers(signers, texts)
