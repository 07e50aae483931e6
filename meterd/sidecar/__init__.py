"""The sidecar: the daemon that runs beside the broker, and the work behind its commands.

Everything starts from a `site.Site`, which is one installation: its settings (`settings`,
`edition`), its signing key (`signing`), its licence (`licensing`) and its audit folder.

`daemon` runs two activities in one event loop. `metering` turns the source's events into signed
lines, and saves a `checkpoint` with them. `jobs` validates the licence and uploads. Lines pass from
one to the other only through the pending file, so that metering never waits for the network.
`folder_lock` keeps a second daemon out.

`status` decides what needs attention, with what the daemon's `self_check` has found. `meterd
status` reaches the daemon through `status_socket`, and Prometheus through `monitoring`. `check` and
`local_checks` are the tests of `meterd check`, and `export` is `meterd export`.

`install` writes a configuration folder. `joining` enrols the site by invitation, and for that
`broker_setup` finds Mosquitto's settings and `host` sets up the service.
"""
