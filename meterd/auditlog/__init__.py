"""The audit folder's files, kept whole through any crash.

A new line goes to the `pending` file, and moves to the `history` file when the receiver has signed
a receipt for it. Each change is written to a state file first, so that it can be finished after a
crash. `folder` names and reads the files, and `index` saves reading the whole history.
"""
