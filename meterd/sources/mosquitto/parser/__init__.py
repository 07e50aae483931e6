"""Turns the lines of Mosquitto's log into session events, with no I/O and no clock.

The `mosquitto-log` source feeds it the log file, and the `mqtt` source feeds it the log topics.
Mosquitto escapes nothing and cuts long lines short, so a client's id or topic can look like the
broker's own words. Much of the parser exists so that no client can change the count in that way.

Start with `reader`. Each module imports only those below it:

    scanner          splits blocks into lines, skips idle traffic, and finds torn lines
    reader           passes each message to the part that understands it
    proofs           whether the probes and heartbeats that were due have been logged
    fingerprints     the digests by which two meters know that they saw one broker
    lifecycle        the broker's starts, stops and reloads, and the gaps in its log
    subscribe_lines  the lines that begin with a client's own text
    clients          each client's way from its socket to its disconnect
    stored_sessions  whether a connect resumes a session
    client_table     the connected clients, and the events that their changes cause
    timestamps       the time at the start of a line
    broker_state     what the log has shown about the broker
    patterns         the wording of each message

The results of `state()`, and so the field names of `BrokerState`, are stored in checkpoints.
"""
