"""Runs meterd's real processes for the demo, and a proxy that captures an upload."""

import asyncio
import contextlib
import socket
import sys
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import TypeVar

import aiohttp
from aiohttp import web

from meterd.errors import MeterdError
from meterd.formats.envelope import Call

T = TypeVar("T")

METERD = (sys.executable, "-m", "meterd")
_TIMEOUT_SECONDS = 60


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


async def wait_for(condition: Callable[[], T | None], what: str) -> T:
    for _ in range(_TIMEOUT_SECONDS * 20):
        if result := condition():
            return result
        await asyncio.sleep(0.05)
    raise MeterdError(f"the demo gave up waiting for {what}")


async def output_of(*command: object, cwd: Path) -> str:
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        *map(str, command), cwd=cwd, stdout=pipe, stderr=pipe
    )
    out, errors = await process.communicate()
    if process.returncode:
        raise MeterdError(f"a step of the demo failed: {(errors or out).decode().strip()}")
    return out.decode()


@contextlib.asynccontextmanager
async def running(*arguments: object, cwd: Path, output: Path, ready: str) -> AsyncIterator[None]:
    """Runs a meterd daemon for the length of the block, from when it has printed `ready`."""
    failure = MeterdError(f"the {output.stem} failed; see {output}")
    with output.open("wb") as file:
        process = await asyncio.create_subprocess_exec(
            *METERD, *map(str, arguments), cwd=cwd, stdout=file, stderr=file
        )
    try:
        await wait_for(
            lambda: ready in output.read_text() or process.returncode, f"the {output.stem}"
        )
        if process.returncode:
            raise failure
        yield
    finally:
        if process.returncode is None:
            process.terminate()
        await process.wait()
    if process.returncode:
        raise failure


@contextlib.asynccontextmanager
async def capturing_proxy(port: int, receiver: str, capture: Path) -> AsyncIterator[None]:
    """Passes requests on, and saves the body of the first upload as an eavesdropper would."""

    async def forward(request: web.Request) -> web.Response:
        body = await request.read()
        if request.path == Call.UPLOAD.path and not capture.exists():
            capture.write_bytes(body)
        async with session.post(receiver + request.path, headers=request.headers, data=body) as got:
            headers = {name: value for name, value in got.headers.items() if "Meterd" in name}
            return web.Response(status=got.status, body=await got.read(), headers=headers)

    app = web.Application()
    app.router.add_post("/{path:.*}", forward)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    async with aiohttp.ClientSession() as session:
        try:
            await web.TCPSite(runner, "127.0.0.1", port).start()
            yield
        finally:
            await runner.cleanup()
