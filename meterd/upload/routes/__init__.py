"""Gets an HTTP request to the receiver, directly or through a proxy.

A route is either a direct connection or one proxy. Company networks differ widely, so the routes
come from several places and are tried in turn.

    settings, route   the administrator's proxy settings, and one route
    router            decides the order of the routes, and tries each
    discovery, pac    find routes in the environment, by WPAD and in PAC files
    request           makes one request by one route
    connector         opens its connections, with TLS and SOCKS
    tunnel            HTTP CONNECT
    proxy_auth        Basic, Digest and NTLM logins to a proxy
"""
