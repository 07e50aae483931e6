"""What an installation holds apart from the code: shipped files and optional dependencies.

The shipped files are `conf/`, `logs/` and `systemd/`. The optional dependencies are grouped in
pip's "extras". They are looked for without being imported, so asking costs no memory.
"""

from importlib.util import find_spec
from pathlib import Path

from meterd.errors import ConfigError

_PACKAGE = Path(__file__).parent.parent


_EXTRA_MODULES = {
    "receiver": ("sqlalchemy", "alembic", "jinja2", "aiosmtplib", "luqum"),
    "postgres": ("psycopg",),
    "proxy": ("spnego", "pacparser"),
    "demo": ("amqtt", "sqlalchemy"),
}


def shipped(name: str) -> Path:
    """The wheel carries these files inside the package; a checkout has them at its top."""
    in_wheel = _PACKAGE / "_shipped"
    return (in_wheel if in_wheel.is_dir() else _PACKAGE.parent) / name


def require_extra(extra: str, purpose: str) -> None:
    """Raises ConfigError with the install command, unless the extra is installed."""
    if not all(find_spec(module) for module in _EXTRA_MODULES[extra]):
        raise ConfigError(
            f'{purpose} needs the "{extra}" extra; in meterd\'s source folder, '
            f'run: pip install ".[{extra}]"'
        )
