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
from meterd.receiver.errors import RequestError
from meterd.receiver.imports import UploadedFile

MAX_FILES = 200

_CHUNK_BYTES = 1 << 18
_FIELD_BYTES = 1000
_STALL_SECONDS = 120
# aiohttp reports a malformed form in all of these ways.
_MALFORMED = (ValueError, AssertionError, RuntimeError, HttpProcessingError)


@dataclass(frozen=True)
class LoaderForm:
    """The content of the loader's form. `email` is empty if no mail is wanted."""

    files: list[UploadedFile]
    email: str


async def receive_form(
    request: web.Request, max_bytes: int, stack: contextlib.ExitStack
) -> LoaderForm:
    """The files last until `stack` is closed."""
    if request.content_type != "multipart/form-data":
        raise RequestError(415, "send the files as a form, as curl -F file=@audit_log.txt does")
    _check_size(request.content_length or 0, max_bytes)
    try:
        async with asyncio.timeout(_STALL_SECONDS) as deadline:

            def arrived() -> None:
                _check_size(request.content.total_bytes, max_bytes)
                deadline.reschedule(asyncio.get_running_loop().time() + _STALL_SECONDS)

            return await _read_parts(request, arrived, stack)
    except (TimeoutError, ConnectionError, web.RequestPayloadError):
        raise RequestError(408, "the files did not arrive; nothing was stored") from None
    except _MALFORMED:
        raise RequestError(400, "the form is malformed or cut short; nothing was stored") from None


def size_text(size: int) -> str:
    return f"{size / (1 << 20):,.4g} MB" if size >= 1 << 20 else f"{size:,} bytes"


def _check_size(size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise RequestError(
            413, f"a load may hold {size_text(max_bytes)}; zip the files, or send fewer"
        )


async def _read_parts(
    request: web.Request, arrived: Callable[[], None], stack: contextlib.ExitStack
) -> LoaderForm:
    files: dict[str, UploadedFile] = {}
    email, parts, reader = bytearray(), 0, await request.multipart()
    while (part := await reader.next()) is not None:
        if (parts := parts + 1) > MAX_FILES + 1:
            raise RequestError(413, f"a load may hold {MAX_FILES} files; put them in one zip")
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
            files[name] = UploadedFile(name, content)
    return LoaderForm(list(files.values()), email.decode(errors="replace").strip())


def _unused(name: str, taken: dict[str, UploadedFile]) -> str:
    """Every server calls its file audit_log.txt."""
    stem, dot, suffix = name.partition(".")
    names = (f"{stem} ({number}){dot}{suffix}" for number in range(2, len(taken) + 3))
    return next(other for other in (name, *names) if other not in taken)
