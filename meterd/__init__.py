"""meterd: a meter of concurrent MQTT sessions that both licensee and vendor can trust."""

__version__ = "0.2.0"
