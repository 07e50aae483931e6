"""Speaks squid's NTLM helper protocol on a port, and checks passwords against $NTLM_USER_FILE."""

import base64
import socketserver
import sys

import spnego


class Helper(socketserver.StreamRequestHandler):
    def handle(self):
        for line in self.rfile:
            verb, token = line.split()
            if verb == b"YR":
                server = spnego.server(protocol="ntlm", options=spnego.NegotiateOptions.use_ntlm)
            try:
                challenge = server.step(base64.b64decode(token))
            except spnego.exceptions.SpnegoError:
                answer = "NA wrong password"
            else:
                answer = (
                    f"AF {server.client_principal.replace(chr(92), '/')}"
                    if server.complete
                    else f"TT {base64.b64encode(challenge).decode()}"
                )
            self.wfile.write(answer.encode() + b"\n")


if __name__ == "__main__":
    socketserver.ThreadingTCPServer(("127.0.0.1", int(sys.argv[1])), Helper).serve_forever()
