"""The formats that the sidecar and the receiver share: lines, keys, envelopes and receipts.

Everything here takes values and returns values, with no I/O and no clock, so both sides run the
same code. Malformed input raises FormatError.
"""
