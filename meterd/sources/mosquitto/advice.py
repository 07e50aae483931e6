"""What the broker's log settings cost in accuracy, and how to mend them."""

from dataclasses import dataclass

from meterd.base.clock import format_duration
from meterd.sources.mosquitto.brokerconf import BrokerConfig
from meterd.sources.mosquitto.evidence import Evidence

UNWATCHED = (
    "meterd cannot see the broker's port, so it would notice a crash only when the broker next "
    "starts; set source.broker to its mqtt:// URL"
)


@dataclass(frozen=True)
class Flaw:
    """There is no `mend` for what comes with a set-up that we recommend."""

    reason: str
    mend: str = ""

    def __str__(self) -> str:
        return f"{self.reason}; {self.mend}" if self.mend else self.reason


def find_flaws(
    evidence: Evidence, config: BrokerConfig | None, *, timeless: bool, grace: float
) -> list[Flaw]:
    conf = str(config.path) if config else "mosquitto.conf"
    flaws = []
    debug = config.logs("debug") if evidence.debug is None and config else evidence.debug
    if debug is False:
        flaws += _without_debug(evidence, config, conf, grace)
    if timeless:
        flaws.append(
            Flaw(
                "the log has no timestamps that meterd can read, so it times lines as they "
                "arrive, and cannot bill the time for which it was stopped",
                f'set "log_timestamp true" in {conf} and remove log_timestamp_format, '
                "or copy that format to source.timestamp_format",
            )
        )
    if config and not config.logs("information") and not evidence.configured_at:
        flaws.append(
            Flaw(
                "the broker does not log its starts and stops",
                f'add "log_type information" to {conf}, and restart the broker',
            )
        )
    elif evidence.running is not False and not evidence.complete:
        flaws.append(
            Flaw(
                "the log does not reach back to the broker's start, so clients that connected "
                "earlier count only once they show in it",
                "this ends when the broker next starts",
            )
        )
    if evidence.doubt:
        flaws.append(Flaw(evidence.doubt, "the count may be off until the broker next starts"))
    return flaws


def _without_debug(
    evidence: Evidence, config: BrokerConfig | None, conf: str, grace: float
) -> list[Flaw]:
    subscribes = evidence.subscribes or (config is not None and config.logs("subscribe"))
    if not evidence.plugin:
        flaw = Flaw(
            f"the broker's log hides {'publishes' if subscribes else 'requests'}, so a connection "
            f"counts after {format_duration(grace)} even if it is idle",
            f'add the line "log_type all" to {conf} and reload the broker, '
            'or for a busy broker run "meterd mosquitto-plugin build"',
        )
    elif evidence.plugin == "request":
        flaw = Flaw("the plugin does not see requests that the broker refuses")
    elif subscribes:
        flaw = Flaw(
            "the plugin does not see unsubscribes or refused requests, "
            "and a persistent session counts from its connect"
        )
    else:
        flaw = Flaw(
            "the log shows no subscribes, so a client that only subscribes does not count",
            f'add "log_type subscribe" to {conf}, with a log_type line each for error, warning, '
            "notice and information",
        )
    if not (evidence.unsubscribes or (config and config.logs("unsubscribe"))):
        return [flaw]
    imitable = Flaw(
        "without debug lines, unsubscribes in the log let a client imitate the broker's own lines",
        f'remove "log_type unsubscribe" from {conf}, or add "log_type all"',
    )
    return [flaw, imitable]
