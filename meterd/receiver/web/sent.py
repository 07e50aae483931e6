"""Receives the loader's form: its files go to temporary files that have no name."""

import asyncio
import contextlib
import tempfile
from collections.abc import Callable
from dataclasses import dataclass

from aiohttp import BodyPartReader, web
from aiohttp.http import HttpProcessingError

from meterd.base.atomic_io import storage_errors
from meterd.base.text import printable
from meterd.receiver.loading import SentFile
from meterd.receiver.refusal import Refusal

MOST_FILES = 200

_CHUNK_BYTES = 1 << 18
_FIELD_BYTES = 1000
_STALL_SECONDS = 120
# aiohttp reports a malformed form in all of these ways.
_MALFORMED = (ValueError, AssertionError, RuntimeError, HttpProcessingError)


@dataclass(frozen=True)
class Sent:
    files: list[SentFile]
    email: str


async def receive_form(request: web.Request, most_bytes: int, stack: contextlib.ExitStack) -> Sent:
    """The files last until `stack` is closed."""
    if request.content_type != "multipart/form-data":
        raise Refusal(415, "send the files as a form, as curl -F file=@audit_log.txt does")
    _check_size(request.content_length or 0, most_bytes)
    try:
        async with asyncio.timeout(_STALL_SECONDS) as deadline:

            def arrived() -> None:
                _check_size(request.content.total_bytes, most_bytes)
                deadline.reschedule(asyncio.get_running_loop().time() + _STALL_SECONDS)

            return await _read_parts(request, arrived, stack)
    except (TimeoutError, ConnectionError, web.RequestPayloadError):
        raise Refusal(408, "the files did not arrive; nothing was stored") from None
    except _MALFORMED:
        raise Refusal(400, "the form is malformed or cut short; nothing was stored") from None


def size_text(size: int) -> str:
    return f"{size / (1 << 20):,.4g} MB" if size >= 1 << 20 else f"{size:,} bytes"


def _check_size(size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise Refusal(413, f"a load may hold {size_text(most_bytes)}; zip the files, or send fewer")


async def _read_parts(
    request: web.Request, arrived: Callable[[], None], stack: contextlib.ExitStack
) -> Sent:
    files: dict[str, SentFile] = {}
    email, parts, reader = bytearray(), 0, await request.multipart()
    while (part := await reader.next()) is not None:
        if (parts := parts + 1) > MOST_FILES + 1:
            raise Refusal(413, f"a load may hold {MOST_FILES} files; put them in one zip")
        if not isinstance(part, BodyPartReader):
            raise ValueError("a form within the form")
        if part.name == "email" and not part.filename:
            while not part.at_eof():
                email += await part.read_chunk(_CHUNK_BYTES)
                del email[_FIELD_BYTES:]
                arrived()
            continue
        with storage_errors("make a temporary file"):
            content = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        while not part.at_eof():
            chunk = await part.read_chunk(_CHUNK_BYTES)
            arrived()
            with storage_errors("write a temporary file"):
                content.write(chunk)
                content.flush()
        # With no file chosen, a browser sends one that has neither name nor content.
        if part.filename or content.tell():
            name = _unused(printable(part.filename or "unnamed"), files)
            files[name] = SentFile(name, content)
    return Sent(list(files.values()), email.decode(errors="replace").strip())


def _unused(name: str, taken: dict[str, SentFile]) -> str:
    """Every server calls its file audit_log.txt."""
    stem, dot, suffix = name.partition(".")
    names = (f"{stem} ({number}){dot}{suffix}" for number in range(2, len(taken) + 3))
    return next(other for other in (name, *names) if other not in taken)
