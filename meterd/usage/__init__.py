"""From the files that people send to the figures that they are billed by.

`reading` finds candidate lines, `checking` keeps the genuine ones, and `account` says what became
of the rest. `months` adds lines up by slot, and `figures` turns months into a report, which
`chart`, `tables` and `page` show.
"""
