"""What the log has shown of the broker and of its log settings."""

from dataclasses import dataclass, field


@dataclass
class Evidence:
    running: bool | None = None
    """False after a clean stop; None before any sign of life."""
    alive_at: float = 0
    """The time of the last line by a running broker."""
    complete: bool = False
    """Every connected client is known, since nothing was missed after the broker's start."""
    modern: bool | None = None
    """Version 2.1 or later."""
    debug: bool | None = None
    subscribes: bool = False
    """`log_type subscribe` is on."""
    unsubscribes: bool = False
    """`log_type unsubscribe` is on."""
    plugin: str = ""
    """What our plugin logs the first of: `publish`, `request`, or nothing."""
    doubt: str = ""
    """Why the count may be off until the broker next starts."""
    ports: list[int] = field(default_factory=list)
    config_file: str = ""
    reloaded_at: float = 0
