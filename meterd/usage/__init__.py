"""Turns the files that people send into the figures that they are billed by.

`read` finds the lines and coverage records in those files, and verifies their signatures.
`aggregate` adds them up by slot, with each broker counted once, and names the files that help it.
`incremental` gives the same `sums` day by day, for a store. `statistics` and `warnings` work out
each month's figures and doubts, `statements` draws up and checks a closed month, and `render` shows
it all. The sidecar, the receiver and `meterd report` all use this code, so they reach the same
figures.
"""
