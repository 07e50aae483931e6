"""The source `http`: a loopback endpoint to which a broker's hooks post.

`listener` checks the token and answers each post. `source` passes the body to the configured
dialect: meterd's own JSON events, or VerneMQ's webhooks (`vernemq`).
"""
