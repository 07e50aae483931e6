"""The audit folder's files, kept whole through any crash.

A new line goes to the `pending` file, and moves to the `history` file when the receiver has signed
a receipt for it. The coverage records, which `recorder` makes, go the same way in files of their
own. Each change is written to a state file first, so that it can be finished after a crash.

`folder` names and reads the files. `index` saves reading the whole history, and `listing` saves
parsing the whole index. `statements` and `site_name` keep what their names say.
"""
