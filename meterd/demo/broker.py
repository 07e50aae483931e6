"""An embedded amqtt broker, with the hook that `meterd hook amqtt` writes."""

import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

from amqtt.broker import Broker


@contextlib.asynccontextmanager
async def running_broker(port: int, *, hook_url: str, token_file: Path) -> AsyncIterator[None]:
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True},
                "meterd.sources.hooks.meterd_amqtt.MeterdHook": {
                    "url": hook_url,
                    "token_file": str(token_file),
                },
            },
        }
    )
    await broker.start()
    try:
        yield
    finally:
        await broker.shutdown()
