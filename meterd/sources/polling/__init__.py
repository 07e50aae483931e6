"""The sources `nats`, `emqx` and `rabbitmq`, which poll a broker's HTTP API for its connections.

`poller` compares each list of connections with the one before, and `client` makes the requests. A
broker needs only a `Poller` that fetches its list, and a `read_settings` function.
"""
