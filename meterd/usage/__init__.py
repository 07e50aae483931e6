"""Turns the files that people send into the figures that they are billed by.

`read` finds the lines in those files and verifies their signatures. `aggregate` adds the lines up
by slot, `statistics` works out each month's figures, and `render` shows them. The sidecar, the
receiver and `meterd report` all use this code, so they reach the same figures.
"""
