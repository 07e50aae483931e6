"""A broker's log file, read up to some place, with all that was learnt on the way."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from meterd.sources.mosquitto.advice import Flaw, find_flaws
from meterd.sources.mosquitto.brokerconf import BrokerConfig, find_config
from meterd.sources.mosquitto.follower import Follower, Gap
from meterd.sources.mosquitto.reader import LogReader
from meterd.sources.mosquitto.scanner import Scanner
from meterd.sources.mosquitto.stamps import Stamps

if TYPE_CHECKING:
    from meterd.sources.mosquitto.settings import MosquittoLogSettings

_TRUNCATED = "the log was cut short and no copy of it is beside it, so lines may have been missed"


class LogFile:
    def __init__(self, settings: "MosquittoLogSettings", own: Collection[str]) -> None:
        self._settings = settings
        self._grace = settings.grace.total_seconds()
        self.follower = Follower(settings.path)
        self.stamps = Stamps(settings.timestamp_format)
        self.reader = LogReader(own=own, grace=self._grace)
        self.config: BrokerConfig | None = None
        self._scanner = Scanner(self.reader, self.stamps)
        self._config_of: tuple[str, float] | None = None

    def state(self) -> dict[str, Any]:
        return {
            "file": self.follower.state(),
            "stamps": self.stamps.state(),
            "reader": self.reader.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.follower.restore(state["file"])
        self.stamps.restore(state["stamps"])
        self.reader.restore(state["reader"])

    def read_block(self, untimed: float) -> bool:
        """Reads on a little, and says whether there was anything. May raise OSError."""
        self._read_config()
        block = self.follower.read()
        if isinstance(block, Gap) and block.brief:
            self.reader.evidence.doubt = _TRUNCATED
        elif isinstance(block, Gap):
            self.reader.life.lose_track(block.reason)
        elif block:
            self._scanner.scan(block, untimed)
        return block is not None

    def consult_config(self) -> None:
        """At the end of the log, takes from the broker's settings what the log did not show."""
        self._read_config()
        evidence, config = self.reader.evidence, self.config
        if not config or evidence.running is False:
            return
        if evidence.connects is None and not (config.logs("notice") and config.connection_messages):
            self.reader.life.hide_connects(evidence.alive_at)

    def flaws(self) -> list[Flaw]:
        return find_flaws(
            self.reader.evidence, self.config, timeless=self.stamps.unreadable, grace=self._grace
        )

    def explain(self, error: OSError) -> str:
        """Why the log cannot be read, and the mend."""
        path = self._settings.path
        if isinstance(error, FileNotFoundError):
            return (
                f'{path} does not exist; set "log_dest file {path}" in mosquitto.conf, '
                "or correct source.path"
            )
        if isinstance(error, PermissionError):
            return (
                f"{path} may not be read by meterd's user; "
                'see "Letting meterd read the log" in docs/mosquitto.md'
            )
        return f"{path} cannot be read: {error.strerror or error}; correct source.path"

    def _read_config(self) -> None:
        evidence = self.reader.evidence
        if self._config_of == (evidence.config_file, evidence.configured_at):
            return
        self._config_of = (evidence.config_file, evidence.configured_at)
        named = evidence.config_file.encode("latin-1").decode(errors="surrogateescape")
        self.config = config = find_config(self._settings.path, named)
        if config and config.timestamp_format and not self._settings.timestamp_format:
            self.stamps.expect(config.timestamp_format)
        # The plugin announces itself at the broker's start, which the log may not reach.
        if config and config.has_plugin and evidence.running is None and not evidence.plugin:
            evidence.plugin = "publish"
