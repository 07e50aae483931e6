"""`meterd demo`: the whole path of the data on one machine, in under a minute.

`runner` starts an embedded MQTT `broker`, and the real sidecar and receiver as `processes`. Clients
then follow a `scenario` whose counts are known beforehand. The demo fails if the lines, the
captured upload or the two sides' figures differ from what is expected. It ends by closing a made-up
`past_month`, and verifying its statement.
"""
