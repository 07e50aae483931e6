"""The receiver's queries, with one module for each kind of row.

Most functions take a connection and leave the transaction to the caller, so that several changes
can be committed together. The tables are in `meterd.db.schema`.
"""
