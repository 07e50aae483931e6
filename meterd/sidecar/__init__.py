"""The sidecar: the daemon that runs beside the broker, and the work behind its commands.

Everything starts from a `site.Site`, which is one installation: its settings (`settings`,
`edition`), its signing key (`signing`), its licence (`licensing`) and its audit folder.

`daemon` runs two activities in one event loop. `metering` turns the source's events into signed
lines, and saves a `checkpoint` with them. `jobs` validates the licence and uploads. Lines pass from
one to the other only through the pending file, so that metering never waits for the network.

`status` decides what needs attention. `meterd status` reaches the daemon through `status_socket`,
and Prometheus through `monitoring`. `install`, `check` and `export` do the work of `meterd init`,
`meterd check` and `meterd export`.
"""
