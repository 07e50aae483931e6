"""The dialect `emqx`: the client events and the count on EMQX 5's `$SYS` topics."""

from dataclasses import dataclass
from datetime import timedelta

from meterd.config.yamlfile import Section
from meterd.sources.broker_json import BrokerFields, parse_json
from meterd.sources.mqtt.dialects.base import DialectSettings, parse_count
from meterd.sources.mqtt.sys_tracker import BrokerCount, SysTopicTracker, read_grace, read_node
from meterd.sources.mqtt_client import Message
from meterd.sources.queue import EventQueue

# Its sibling `connections/count` includes stored sessions whose client is away.
_COUNT = "stats/live_connections/count"
_ACL_FIX = (
    "let meterd's user read $SYS/brokers/# in acl.conf; from EMQX 6.3, not even localhost may "
    "without such a rule"
)
_BROKER_COUNT = BrokerCount(75, f"EMQX sends it every sys_msg_interval, 1m by default; {_ACL_FIX}")


class EmqxDialect(SysTopicTracker):
    """Reads EMQX's `$SYS` topics."""

    def read(self, message: Message) -> None:
        node, _, what = message.topic.removeprefix("$SYS/brokers/").partition("/")
        if message.retained or not self._is_from(node):
            return
        self._hear(heartbeat=what == _COUNT)
        if what == _COUNT:
            self._count(parse_count(message.payload))
            return
        # The id in the topic may hold slashes and wildcards, so it is taken from the payload.
        fields = BrokerFields(parse_json(message.payload))
        client, connection = fields.get("clientid", str), fields.label("connected_at")
        match what.rpartition("/")[2]:
            case "connected":
                self._connect(client, connection)
            case "disconnected":
                self._disconnect(client, connection)
            case "subscribed":
                self._subscribe(client)
            case "unsubscribed":
                self._table.request(client)


@dataclass(frozen=True)
class EmqxSettings(DialectSettings):
    """The settings of the dialect `emqx`."""

    acl_fix = _ACL_FIX

    node: str
    grace: timedelta | None

    @property
    def topics(self) -> tuple[str, ...]:
        return f"$SYS/brokers/{self.node}/clients/#", f"$SYS/brokers/{self.node}/{_COUNT}"

    def open(self, queue: EventQueue, own: str) -> EmqxDialect:
        return EmqxDialect(queue, own, self.grace, _BROKER_COUNT)


def read_dialect(section: Section) -> EmqxSettings:
    return EmqxSettings(read_node(section), read_grace(section))
