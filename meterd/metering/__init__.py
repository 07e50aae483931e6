"""Session events in, slot averages out. Pure state machines: time is passed in."""
