"""A baseline for latency: `python -m benchmarks.bare_extender PORT` reads each request and sends a fixed reply."""

import sys
from http.server import BaseHTTPRequestHandler, HTTPServer

_BODY = b'{"NodeNames":["any"]}'


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["Content-Length"]))
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(_BODY), _BODY))


if __name__ == "__main__":
    HTTPServer(("127.0.0.1", int(sys.argv[1])), _Handler).serve_forever()
