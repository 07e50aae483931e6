"""The month-end: from a contract's lines to the signed statement of each month.

`accounts` reads all that a contract's figures depend on besides its lines, and `schedule` turns its
changes of terms into the terms of each month. `sums` adds a month up, and stores two small things
beside the sums: the month's `summary`, and the `progress` of the contract's sites. `rows` makes the
month-end from those alone, so it reads no lines however many contracts there are. `closing` signs
a statement, and for that it reads the month's lines again. `restoring` puts a lost statement back.
`export` and `words` present the rows.

The figures themselves come from `meterd.usage`, which the licensee runs too.
"""
