"""Sources turn what a broker says about its clients into events for the meter.

Every source implements `base.Source`, so the rest of meterd knows nothing about brokers. `registry`
finds the configured source by name and imports only that one.

    mosquitto/  follows Mosquitto's log file; the only source that can replay what it missed
    mqtt/       subscribes to topics on which the broker announces its clients
    http/       listens for posts from the broker's hooks
    polling/    asks the broker's HTTP API for its list of connections
    hooks/      holds the files that run inside Aedes and amqtt, and post to `http/`

The modules beside these packages are the parts that they share. A source that cannot tell who is
connected sends `Blind`, so that the time is reported as unknown and is never guessed. It
reports time only up to its latest `proof`, and `fingerprints` lets two meters of one broker agree.
"""
