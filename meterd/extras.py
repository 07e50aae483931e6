"""Turns the absence of an optional dependency into a message with the install command."""

from importlib.util import find_spec

from meterd.errors import ConfigError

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
