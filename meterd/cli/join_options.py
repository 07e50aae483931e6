"""Reads the options of `meterd join`, which come from its command line or the environment."""

import contextlib
import sys
import termios
import tty
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import click

from meterd.base.secret import Secret, read_secret_file
from meterd.base.text import MAX_SETTINGS_BYTES, marked_encoding, read_small_file
from meterd.cli.site_options import read_site_options
from meterd.errors import ConfigError, FormatError
from meterd.formats.invitation import Invitation
from meterd.sidecar.install import InitOptions
from meterd.upload.routes.route import parse_proxy
from meterd.upload.routes.settings import Proxy

_SCHEMES = {name: name for name in ("http", "https", "socks4", "socks4a", "socks5")} | {
    "socks5h": "socks5"
}


def read_invitation(words: tuple[str, ...], file: Path | None) -> Invitation:
    """From the arguments, a file, or standard input. A mistyped one raises FormatError.

    There are several `words` if a mail program has broken the line.
    """
    if (word := "".join(words)) not in ("", "-"):
        return Invitation.parse(word)
    if file and str(file) != "-":
        with contextlib.suppress(FormatError):
            Invitation.parse(str(file))
            # "Cannot read it" would put the secret into a log.
            raise ConfigError("the invitation was given where the name of its file belongs")
        if not (data := read_small_file(file)).strip():
            raise ConfigError(f"{file} is empty; save the vendor's invitation in it")
    elif sys.stdin and sys.stdin.isatty():
        return _ask_for_invitation()
    else:
        data = sys.stdin.buffer.read(MAX_SETTINGS_BYTES) if sys.stdin else b""
        if not data.strip():
            raise ConfigError(
                "no invitation was given; give it as the argument, on standard input, "
                "with --invite-file or in $METERD_INVITE"
            )
    # The word is ASCII, so the encoding of any text around it does not matter.
    return Invitation.parse(data.decode(marked_encoding(data) or "utf-8", "ignore"))


def _ask_for_invitation() -> Invitation:
    """Unlike a prompt for a password, this reads on when a pasted word has several lines."""
    shown, hidden = termios.tcgetattr(sys.stdin), termios.tcgetattr(sys.stdin)
    hidden[tty.LFLAG] &= ~termios.ECHO
    termios.tcsetattr(sys.stdin, termios.TCSANOW, hidden)
    try:
        click.echo("Paste the invitation, which is not shown, and press Enter twice:", err=True)
        text = b""
        while (line := sys.stdin.buffer.readline()).strip():
            text += line
        return Invitation.parse(text.decode(errors="ignore"))
    finally:
        termios.tcsetattr(sys.stdin, termios.TCSAFLUSH, shown)


def read_join_options(
    invitation: Invitation,
    *,
    proxy: str | None,
    proxy_user: str | None,
    proxy_password: str | None,
    proxy_password_file: Path | None,
    ca_file: Path | None,
    **given: Any,
) -> InitOptions:
    options = replace(read_site_options(invitation.contract, **given), ca_file=ca_file)
    if proxy_password_file:
        proxy_password = read_secret_file(proxy_password_file).value
    if proxy:
        return replace(options, proxy=_proxy(proxy, proxy_user, proxy_password))
    if proxy_user or proxy_password:
        raise ConfigError("a proxy's user and password need --proxy, such as http://proxy:3128")
    return options


def _proxy(url: str, user: str | None, password: str | None) -> Proxy:
    """No error quotes the URL, which may hold a password."""
    try:
        parts = urlsplit(url.strip() if "://" in url else f"http://{url.strip()}")
        if parts.path.strip("/") or parts.query or parts.fragment:
            raise ValueError
        proxy = parse_proxy(_SCHEMES[parts.scheme], parts.netloc.rpartition("@")[2])
    except (ValueError, KeyError):
        raise ConfigError(
            "--proxy is not a usable URL; expected http://HOST:PORT, or https, socks5, socks4a or "
            "socks4, with any login in --proxy-user and --proxy-password-file"
        ) from None
    user = user or unquote(parts.username or "") or None
    password = password or unquote(parts.password or "")
    if password and not user:
        raise ConfigError("a proxy's password needs --proxy-user")
    if user and not password and sys.stdin and sys.stdin.isatty():
        prompt = f"Password of {user} at the proxy"
        password = click.prompt(prompt, "", hide_input=True, show_default=False, err=True)
    if any(c < " " or "\ud800" <= c <= "\udfff" for c in f"{user}{password}"):
        raise ConfigError("the proxy's user and password must each be one line of UTF-8 text")
    return replace(proxy, user=user, password=Secret(password) if password else None)
