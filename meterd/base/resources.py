"""Turns the absence of an optional dependency into a message with the install command."""

from importlib.util import find_spec
from pathlib import Path

from meterd.errors import ConfigError

# Finds the files that ship beside the code: `conf/`, `logs/` and `systemd/`.

_PACKAGE = Path(__file__).parent.parent


def shipped(name: str) -> Path:
    """The wheel carries these files inside the package; a checkout has them at its top."""
    in_wheel = _PACKAGE / "_shipped"
    return (in_wheel if in_wheel.is_dir() else _PACKAGE.parent) / name


_MODULES = {
    "receiver": ("sqlalchemy", "alembic", "jinja2", "aiosmtplib", "luqum"),
    "postgres": ("psycopg",),
    "proxy": ("spnego", "pacparser"),
    "demo": ("amqtt", "sqlalchemy"),
}


def require_extra(extra: str, purpose: str) -> None:
    if not all(find_spec(module) for module in _MODULES[extra]):
        raise ConfigError(
            f'{purpose} needs the "{extra}" extra; in meterd\'s source folder, '
            f'run: pip install ".[{extra}]"'
        )
