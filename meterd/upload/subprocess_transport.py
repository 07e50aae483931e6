"""Makes a daemon's POSTs in a child process, which lasts only as long as the exchange.

The HTTP client is a quarter of the sidecar's memory, is needed once a week, and cannot be
unloaded. The child sees only what goes on the wire, and the routes: no line and no key.
"""

import asyncio
import contextlib
import logging
import logging.handlers
import pickle
import queue
import signal
import sys
from collections.abc import Mapping

from meterd.errors import MeterdError, UploadError
from meterd.upload.routes.settings import RouteSettings
from meterd.upload.transport import Reply


class SubprocessTransport:
    """A `Transport` that posts from a child process, one call at a time.

    The child starts at the first call, and ends at `aclose`.
    """

    def __init__(self, settings: RouteSettings) -> None:
        self._settings = settings
        self._child: asyncio.subprocess.Process | None = None

    async def post(self, url: str, headers: Mapping[str, str], body: bytes) -> Reply:
        try:
            outcome, records = await self._call_child((self._settings, url, dict(headers), body))
        except (OSError, EOFError) as error:
            await self.aclose()
            cause = getattr(error, "strerror", None) or "it ended early"
            raise UploadError(f"the process that posts for meterd failed: {cause}") from None
        for record in records:
            if (logger := logging.getLogger(record.name)).isEnabledFor(record.levelno):
                logger.handle(record)
        if isinstance(outcome, MeterdError):
            raise outcome
        return outcome

    async def aclose(self) -> None:
        child, self._child = self._child, None
        if child:
            with contextlib.suppress(ProcessLookupError):
                child.kill()
            await child.wait()

    async def _call_child(
        self, request: object
    ) -> tuple[Reply | MeterdError, list[logging.LogRecord]]:
        child = self._child = self._child or await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", __name__),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
        )
        assert child.stdin
        assert child.stdout
        child.stdin.write(pickle.dumps(request))
        await child.stdin.drain()
        size = int.from_bytes(await child.stdout.readexactly(4))
        outcome, records = pickle.loads(await child.stdout.readexactly(size))
        return outcome, records


def _serve() -> None:
    """Until the daemon kills it or goes away: signals meant for the service are the daemon's."""
    from meterd.upload.routes.router import Router  # Only the child needs it.

    for signum in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1):
        signal.signal(signum, signal.SIG_IGN)
    logged: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
    logging.root.addHandler(logging.handlers.QueueHandler(logged))
    logging.getLogger("meterd").setLevel(logging.DEBUG)
    router = None
    with asyncio.Runner() as runner, contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            settings, *request = pickle.load(sys.stdin.buffer)
            router = router or Router(settings)
            try:
                outcome: Reply | MeterdError = runner.run(router.post(*request))
            except MeterdError as error:
                outcome = error
            answer = pickle.dumps((outcome, [logged.get() for _ in range(logged.qsize())]))
            sys.stdout.buffer.write(len(answer).to_bytes(4) + answer)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
