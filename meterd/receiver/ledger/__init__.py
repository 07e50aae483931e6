"""Searchable, hash-chained business events: the receiver's own, and those of other systems."""
