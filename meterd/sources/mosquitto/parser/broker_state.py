"""What the log has shown of the broker and of its log settings."""

from dataclasses import dataclass, field


@dataclass
class BrokerState:
    """The facts that the log has shown so far about the broker. None means not yet known."""

    running: bool | None = None
    """False after a clean stop; None before any sign of life."""
    alive_at: float = 0
    """The time of the last line by a running broker."""
    configured_at: float = 0
    """When the broker last read its settings, and so opened its log anew."""
    complete: bool = False
    """Every connected client is known, since nothing was missed after the broker's start."""
    doubt: str = ""
    """Why the count may be off until the broker next starts."""
    modern: bool | None = None
    """Version 2.1 or later."""
    connects: bool | None = None
    """Connects and disconnects are logged."""
    debug: bool | None = None
    subscribes: bool = False
    """`log_type subscribe` is on."""
    unsubscribes: bool = False
    """`log_type unsubscribe` is on."""
    plugin: str = ""
    """What our plugin logs the first of: `publish`, `request`, or nothing."""
    ports: list[int] = field(default_factory=list)
    config_file: str = ""
