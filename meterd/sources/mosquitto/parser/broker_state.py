"""What the log has shown of the broker and of its log settings."""

from dataclasses import dataclass, field


@dataclass
class BrokerState:
    """The facts that the log has shown so far about the broker. None means not yet known."""

    running: bool | None = None
    """False after a clean stop; None before any sign of life."""
    alive_at: float = 0
    """The time of the last line by a running broker."""
    connection_at: float = 0
    """The time of the last line about a new connection."""
    is_unproved: bool = False
    """A probe was missed, and no connection has been logged since."""
    run: int = 0
    """Changes with each start of the broker, and with each gap in which one may be lost."""
    started_at: float = 0
    configured_at: float = 0
    """When the broker last read its settings, and so opened its log anew."""
    complete: bool = False
    """Every connected client is known, since nothing was missed after the broker's start."""
    interrupted: bool = False
    """It was `complete` until a gap in the log."""
    seen_since: float = 0
    """When the last gap ended."""
    keepalive: int = 60
    """The longest keepalive that a client has asked for, in seconds."""
    doubt: str = ""
    """Why the count may be off until the broker next starts."""
    modern: bool | None = None
    """Version 2.1 or later."""
    is_supported: bool = True
    """False before version 2.0."""
    connects: bool | None = None
    """Connects and disconnects are logged."""
    debug: bool | None = None
    reloaded_without_debug: bool = False
    """It read its settings again while it had sessions whose requests were not all logged."""
    subscribes: bool = False
    """`log_type subscribe` is on."""
    unsubscribes: bool = False
    """`log_type unsubscribe` is on."""
    plugin: str = ""
    """What our plugin logs the first of: `publish`, `request`, or nothing."""
    heartbeat: int = 0
    """The number of the plugin's last heartbeat."""
    heartbeat_period: int = 0
    heartbeat_due: float = 0
    """When the next one is due. 0 if none is, or once it has been missed."""
    ports: list[int] = field(default_factory=list)
    websocket_ports: list[int] = field(default_factory=list)
    """Those of `ports` at which the broker does not log a bare connection."""
    config_file: str = ""

    @property
    def longest_silence(self) -> float:
        """Within this many seconds, each client must send something or be disconnected."""
        return 1.5 * self.keepalive

    @property
    def all_have_shown(self) -> bool:
        """Since the last gap, every client has had to send something or be disconnected."""
        return self.alive_at > self.seen_since + self.longest_silence
