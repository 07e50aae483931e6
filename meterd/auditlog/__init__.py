"""The pending and history files, kept whole through any crash."""
