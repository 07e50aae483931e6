"""The source `http`: a loopback endpoint to which a broker's hooks post."""

from meterd.sources.http.source import read_settings

__all__ = ["read_settings"]
