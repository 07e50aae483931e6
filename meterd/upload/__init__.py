"""The calling side of the protocol: when an upload is due, by which route, and sync."""
