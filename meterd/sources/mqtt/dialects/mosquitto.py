"""The dialect `mosquitto`: the log topics, for a Mosquitto whose log file is out of reach."""

from dataclasses import dataclass
from datetime import timedelta

from meterd.config.yamlfile import Section
from meterd.metering.causes import Cause
from meterd.metering.events import Connected, Disconnected, Requested
from meterd.sources.base import Accuracy
from meterd.sources.mosquitto.parser.reader import LogReader
from meterd.sources.mosquitto.parser.timestamps import TimestampParser
from meterd.sources.mqtt.dialects.base import DialectSettings, parse_count
from meterd.sources.mqtt.sys_tracker import BrokerCount, SysTopicTracker, read_grace
from meterd.sources.mqtt_client import Message
from meterd.sources.queue import EventQueue

_LOG = "$SYS/broker/log/"
_COUNT = "$SYS/broker/clients/connected"
_HEARTBEAT = "$SYS/broker/uptime"
_BROKER_COUNT = BrokerCount(
    30, "set sys_interval to 10 or less, and let meterd's user read $SYS/broker/#"
)
_NO_LOG = (
    'the log topics are silent; add "log_dest topic" and the log types error, notice, '
    "subscribe and unsubscribe to mosquitto.conf"
)


class MosquittoDialect(SysTopicTracker):
    """Reads Mosquitto's log topics and its count of connections."""

    def _forget(self) -> None:
        super()._forget()
        self._reader = LogReader()
        self._timestamps = TimestampParser()
        self._logs = self._knows_timestamps = False
        self._total: int | None = None
        self._after_heartbeat = False

    def _start_over(self) -> None:
        super()._start_over()
        self._reader = LogReader()

    @property
    def accuracy(self) -> Accuracy:
        if self._counted and not self._logs:
            return Accuracy(
                False, f"every socket counts, because {_NO_LOG}", Cause.PRESTARTED_COUNTED
            )
        return super().accuracy

    @property
    def missing(self) -> str | None:
        if self._total is None:
            return super().missing
        return None if self._logs else _NO_LOG

    def read(self, message: Message) -> None:
        if not message.retained:
            self._hear(heartbeat=message.topic == _HEARTBEAT)
        # The count follows the heartbeat at once, but only if it changed. So any other message
        # in that place shows that the last count, even a retained one, was still true.
        confirmed, self._after_heartbeat = self._after_heartbeat, False
        if message.topic == _COUNT:
            self._total = parse_count(message.payload)
            confirmed = not message.retained
        if confirmed and self._total is not None:
            # With no log there are no names, and the count is all there is to follow.
            self._counted &= self._logs
            self._count(self._total)
        if message.retained:
            return
        if message.topic == _HEARTBEAT:
            self._after_heartbeat = True
        elif message.topic.startswith(_LOG):
            self._heard = self._logs = True
            self._read_line(message.topic, message.payload.decode("latin-1"))

    def _read_line(self, topic: str, line: str) -> None:
        # These lines begin with a client's own text, which must not pass for a timestamp.
        if topic.startswith(f"{_LOG}M/") and not self._knows_timestamps:
            return
        if (text := self._timestamps.split(line)) is None:
            return
        self._knows_timestamps = True
        is_connect = topic == f"{_LOG}N" and text.startswith("New ")
        # An older meter's probes are unsubscribes, and must not make it look new.
        request = self._subscribe if topic == f"{_LOG}M/subscribe" else self._request
        self._reader.read_topic(self._queue.clock.monotonic(), topic, text)
        for event in self._reader.take_events():
            if isinstance(event, Connected):
                if is_connect or not event.active:
                    self._connect(event.session)
                elif not self._table.is_unknown(event.session):
                    self._table.connect(event.session)
                if event.active:
                    request(event.session)
            elif isinstance(event, Requested):
                request(event.session)
            elif isinstance(event, Disconnected):
                self._disconnect(event.session)


@dataclass(frozen=True)
class MosquittoSettings(DialectSettings):
    """The settings of the dialect `mosquitto`."""

    grace: timedelta | None

    @property
    def topics(self) -> tuple[str, ...]:
        return f"{_LOG}#", _COUNT, _HEARTBEAT

    def open(self, queue: EventQueue, own: str) -> MosquittoDialect:
        return MosquittoDialect(queue, own, self.grace, _BROKER_COUNT)


def read_dialect(section: Section) -> MosquittoSettings:
    return MosquittoSettings(read_grace(section))
