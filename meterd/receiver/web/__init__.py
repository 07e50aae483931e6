"""What the receiver serves over HTTP: the upload protocol, the pages, and monitoring.

Every request passes through `middleware`, which turns errors into answers and records refusals.
Pages that need a login also pass through `auth`. Each module that has `routes` is added to the
server by `meterd.receiver.app`. Blocking work runs in threads, through the `WorkLimiter` of
`state`.
"""
