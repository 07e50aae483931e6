"""Turns the files that people send into verified lines.

`folders` finds the files, `unpacking` opens archives, and `decoding` turns their bytes into rows of
text. `blocks` joins the last two, and numbers the rows. `verify` checks the signatures and drops
duplicates. `summary` records what became of every line. Each stage is an iterator, so that no file
is ever held in memory whole.
"""
