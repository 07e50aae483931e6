"""Outputs that may be slow or dead: the console and a syslog server."""
