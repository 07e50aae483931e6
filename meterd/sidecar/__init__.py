"""The daemon beside the broker: its configuration, wiring, signals, systemd and status."""
