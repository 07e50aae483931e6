"""Turns session events into the average number of sessions in each slot.

A source reports `events`, `sessions` keeps the count, and `meter` weights that count by time.
An `observation` says what the meter saw of a slot, and `causes` why it saw no more. Nothing here
reads a clock or a file. The time is passed in, so the same events always give the same averages,
and a test can play years in a moment.
"""
