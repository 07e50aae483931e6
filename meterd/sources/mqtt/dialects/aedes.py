"""The dialect `aedes`: Aedes's `$SYS` events, and the count that aedes-stats adds.

`new/unsubscribes` is not read. Aedes makes one up whenever a connection ends, and after a takeover
it comes behind the successor's connect.
"""

from dataclasses import dataclass
from datetime import timedelta

from meterd.config.yamlfile import Section
from meterd.sources.broker_json import BrokerFields, parse_json
from meterd.sources.mqtt.dialects.base import DialectSettings, parse_count
from meterd.sources.mqtt.sys_tracker import BrokerCount, SysTopicTracker, read_grace, read_node
from meterd.sources.mqtt_client import Message
from meterd.sources.queue import EventQueue

_TOPICS = ("new/clients", "new/subscribes", "disconnect/clients", "clients/total")
_BROKER_COUNT = BrokerCount(5, "add aedes-stats to the broker, and let meterd's user read $SYS")


class AedesDialect(SysTopicTracker):
    """Reads Aedes's `$SYS` topics."""

    def read(self, message: Message) -> None:
        node, _, what = message.topic.removeprefix("$SYS/").partition("/")
        # A retained count may be that of a broker long gone.
        if message.retained or not self._is_from(node):
            return
        self._hear(heartbeat=what == "clients/total")
        if what == "new/clients":
            self._connect(message.payload.decode(errors="replace"))
        elif what == "disconnect/clients":
            self._disconnect(message.payload.decode(errors="replace"))
        elif what == "new/subscribes":
            self._subscribe(BrokerFields(parse_json(message.payload)).get("clientId", str))
        elif what == "clients/total":
            self._count(parse_count(message.payload))


@dataclass(frozen=True)
class AedesSettings(DialectSettings):
    """The settings of the dialect `aedes`."""

    node: str
    grace: timedelta | None

    @property
    def topics(self) -> tuple[str, ...]:
        return tuple(f"$SYS/{self.node}/{topic}" for topic in _TOPICS)

    def open(self, queue: EventQueue, own: str) -> AedesDialect:
        return AedesDialect(queue, own, self.grace, _BROKER_COUNT)


def read_dialect(section: Section) -> AedesSettings:
    return AedesSettings(read_node(section), read_grace(section))
