"""The source `mqtt`: subscribes to what a broker says about its clients."""

from meterd.config.yamlfile import Section
from meterd.sources.base import SourceSettings


def read_settings(section: Section) -> SourceSettings:
    # Late, because the Mosquitto source wants only `connection` from this package.
    from meterd.sources.mqtt.source import read_mqtt_settings

    return read_mqtt_settings(section)
