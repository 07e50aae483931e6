"""The calling side of the protocol: how a site, or a relay, gets its lines to a receiver.

    uploader              a site's upload, sync and licence validation
    sending               sends the pending records and lines, batch by batch
    rejections            what is said and stored about lines that the receiver rejects
    sync                  finds and exchanges the lines that either side lacks
    state                 the outcome of the last exchanges, and when the next is due
    client                encrypts each call, and checks the reply or receipt
    transport             the one POST that the client needs from the network
    routes/               makes that POST, directly or through a proxy
    subprocess_transport  runs `routes` in a child process, to keep the sidecar small

A line stays pending until a signed receipt covers it, and the receiver stores each line only once.
So any exchange may fail at any point, and can simply be repeated.
"""
