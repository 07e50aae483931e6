"""What the commands that read audit logs share: their arguments, and the progress bar."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, TypeVar

import click

from meterd.base.text import counted, printable
from meterd.config.keyfiles import read_public_keys
from meterd.usage.read.blocks import extents_of, read_blocks
from meterd.usage.read.folders import files_at, open_records, records_left_out
from meterd.usage.read.summary import Discard, ReadSummary, Unreadable
from meterd.usage.read.unpacking import seekable_copy
from meterd.usage.read.verify import Keyring, Work

F = TypeVar("F", bound=Callable[..., None])

_STDIN = Path("-")


def audit_file_arguments(command: F) -> F:
    """Adds the parameters `keys`, `contract` and `files`."""
    for decorate in (
        click.argument(
            "files",
            nargs=-1,
            required=True,
            metavar="FILE...",
            type=click.Path(exists=True, allow_dash=True, path_type=Path),
        ),
        click.option("--contract", metavar="ID", help="Discard the lines of any other contract."),
        click.option(
            "--key",
            "keys",
            multiple=True,
            required=True,
            metavar="PUB",
            type=click.Path(path_type=Path),
            help="A server's rsa_public_key.txt. Repeat it for servers with different keys.",
        ),
    ):
        command = decorate(command)
    return command


def read_keyring(paths: Sequence[Path], contract: str | None) -> Keyring:
    keys = dict.fromkeys(key for path in paths for key in read_public_keys(path))
    return Keyring(tuple(keys), contract)


@contextmanager
def open_audit_files(
    given: Sequence[Path], *, with_open_records: bool = False
) -> Iterator[tuple[Iterator[Work], ReadSummary]]:
    """The files' blocks, and a summary that names each discarded line on stderr."""
    summary = ReadSummary(listener=_print_to_stderr)
    files = [file for path in given for file in files_at(path, summary, _say_skipped)]
    folders = sorted({file.parent for file in {*files} - {*given}})
    records = open_records(folders if with_open_records else ())
    with _progress(sum(path.stat().st_size for path in files if path.is_file())) as advance:
        yield chain(records, _blocks(files, summary, advance)), summary


def describe_summary(summary: ReadSummary) -> str:
    total = summary.total
    text = f"{total.valid:,} valid, {total.duplicate:,} duplicate, {total.invalid:,} invalid"
    if total.discarded:
        text += f" ({', '.join(f'{n:,} {why}' for why, n in total.discarded.most_common())})"
    if total.records:
        text += f"; {counted(total.records, 'valid coverage record')}"
    if count := len(summary.unreadable):
        text += f"; {counted(count, 'file')} could not be read in full"
    return text


def say_what_was_left_out(files: Sequence[Path], summary: ReadSummary) -> None:
    """For a command whose figures depend on having everything."""
    if summary.total.invalid or summary.unreadable:
        click.echo(describe_summary(summary), err=True)
    for path in records_left_out(files):
        click.echo(f"{path} was not given; without it, the vendor's figures may differ", err=True)


def _say_skipped(path: Path) -> None:
    click.echo(f"{printable(str(path), 1000)}: skipped, as it is not an audit log", err=True)


def _print_to_stderr(event: Discard | Unreadable) -> None:
    # The progress bar replaces sys.stderr, so as to stay below what is printed.
    print(event, file=sys.stderr)


def _blocks(
    files: Sequence[Path], summary: ReadSummary, advance: Callable[[int], None]
) -> Iterator[Work]:
    done = 0
    for path in files:
        with ExitStack() as stack:
            file: IO[bytes] = (
                sys.stdin.buffer if path == _STDIN else stack.enter_context(path.open("rb"))
            )
            if not file.seekable():
                file = stack.enter_context(seekable_copy(file))
            elif path != _STDIN and (extents := extents_of(path, file)):
                for extent in extents:
                    advance(done + extent.stop)
                    yield extent
                done += extents[-1].stop
                continue
            for block in read_blocks(file, "stdin" if path == _STDIN else str(path), summary):
                advance(done + file.tell())
                yield block
            done += os.fstat(file.fileno()).st_size


@contextmanager
def _progress(total: int) -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, soft_wrap=True)
    with Progress(console=console, transient=True, redirect_stdout=False) as progress:
        task = progress.add_task("Checking lines", total=total or None)
        yield lambda done: progress.update(task, completed=done)
