"""Small tools that every package may use: time, text, secrets, file writes, TLS and systemd.

They know nothing about brokers, lines or contracts. This file imports nothing, so a process pays
only for the modules that it uses.
"""
