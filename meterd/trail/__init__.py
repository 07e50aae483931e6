"""The audit trail: who did what, written as RFC 5424 records and sealed against change.

The rest of meterd reports `events` to a `Trail` (in `api`). The trail passes them through a rate
limit (`ratelimit`) and gives them to each sink. `factory` builds the sinks from the `settings`.

    rfc5424     formats an event as one record
    sealing/    the sink for the sealed file, and the keys and state behind it
    outputs/    the sinks for the console and a syslog server
    verify/     checks the sealed files, for an auditor

A sink never raises an error and never waits for a network, so the trail cannot stop the counting. A
sink that has to drop records counts them, and says so in a later record.
"""
