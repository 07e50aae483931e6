"""The hooks that meterd ships for brokers. `meterd hook` writes one out.

Each is one file that runs inside the broker, imports nothing of meterd's, and posts JSON events to
the `http` source. They post instead of publishing, because a subscriber that stops reading can hold
up a broker. Their sessions are numbers, so no client id leaves the broker.
"""
