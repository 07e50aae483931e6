"""What every package may use: the clock, text, secrets, safe file writes, TLS and systemd."""
