"""The sealed file: its chain of tags, its keys and state, and the sink that writes it."""
