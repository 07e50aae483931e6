"""An HTTP server on the way to the receiver, which keeps what passes and can interfere."""

import contextlib
import http.client
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple


class Passed(NamedTuple):
    path: str
    headers: dict
    body: bytes


class Tap(ThreadingHTTPServer):
    """`meddle(request, forward)` returns (status, headers, body), or None to hang up."""

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/"
        self.target = port
        self.passed = []
        self.meddle = lambda _request, forward: forward()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Passed(self.path, {n.lower(): v for n, v in self.headers.items()}, body)
        self.server.passed.append(request)
        with contextlib.suppress(OSError, http.client.HTTPException):
            if answer := self.server.meddle(request, lambda: self._forward(request)):
                self._answer(*answer)

    do_GET = do_POST

    def _forward(self, request):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.server.target)) as to:
            to.request(self.command, request.path, request.body, request.headers)
            reply = to.getresponse()
            return reply.status, dict(reply.getheaders()), reply.read()

    def _answer(self, status, headers, body):
        self.send_response_only(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)
