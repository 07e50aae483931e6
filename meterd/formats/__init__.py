"""Bytes that the sidecar and the receiver agree on. No I/O, and no clock."""
