"""The kinds of source by name. Only the one that is configured gets imported."""

from importlib import import_module

from meterd.config.yamlfile import Section
from meterd.sources.base import SourceSettings

_MODULES = {
    "mosquitto-log": "meterd.sources.mosquitto.factory",
    "mqtt": "meterd.sources.mqtt.source",
    "nats": "meterd.sources.polling.nats",
    "emqx": "meterd.sources.polling.emqx",
    "rabbitmq": "meterd.sources.polling.rabbitmq",
    "http": "meterd.sources.http.source",
}
SOURCE_TYPES = tuple(_MODULES)


def read_source(section: Section) -> tuple[str, SourceSettings]:
    """The type and the settings in the `source:` section of `meterd.yaml`."""
    if not section.has("type"):
        section.missing("type", "set it to one of " + ", ".join(SOURCE_TYPES))
    kind = section.choice("type", SOURCE_TYPES, "")
    settings: SourceSettings = import_module(_MODULES[kind]).read_settings(section)
    return kind, settings
