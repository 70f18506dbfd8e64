"""A stand-in for the API server, and a real `stowplan run` before it, both on loopback."""

import contextlib
import functools
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from tests import builders as b

_OFFER = {"Pod": b.pod("p"), "NodeNames": ["n1"]}
_VERBS = {
    "/filter": _OFFER,
    "/prioritize": _OFFER,
    "/preempt": {"Pod": b.pod("p"), "NodeNameToMetaVictims": {}},
    "/bind": {"PodName": "p", "PodNamespace": "default", "PodUID": "u", "Node": "n1"},
}


@contextlib.contextmanager
def _kubeconfig(port):
    config = {
        "current-context": "c",
        "contexts": [{"name": "c", "context": {"cluster": "c", "user": "u"}}],
        "clusters": [{"name": "c", "cluster": {"server": f"http://127.0.0.1:{port}"}}],
        "users": [{"name": "u", "user": {"token": "token"}}],
    }
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "config")).write_text(json.dumps(config))
        yield path


@contextlib.contextmanager
def api_server(plan):
    """Holds this one MigrationPlan, as it was when proposed. Gives a kubeconfig."""
    plan = plan | {"spec": plan["spec"] | {"approved": False}, "status": {"phase": "Proposed"}}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            listed = self.path.partition("?")[0].endswith("/migrationplans")
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps({"metadata": {}, "items": [plan]} if listed else plan).encode())

        do_PATCH = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server, _kubeconfig(server.server_port) as path:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield path
        finally:
            server.shutdown()


def _ask(operator, port, path, body=None):
    deadline = time.monotonic() + 120
    while True:
        with contextlib.closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
            try:
                connection.request("POST" if body else "GET", path, body and json.dumps(body))
            except ConnectionRefusedError:
                assert operator.poll() is None, "stowplan run has ended"
                assert time.monotonic() < deadline, "stowplan run does not listen"
                time.sleep(0.05)
                continue
            reply = connection.getresponse()
            return reply.status, reply.read().decode()


@functools.cache
def ask_operator():
    """The routes that answer, and the text of /metrics, while the API server takes connections and stays silent."""
    with socket.create_server(("127.0.0.1", 0)) as silent, _kubeconfig(silent.getsockname()[1]) as kubeconfig:
        with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
            extender, public = one.getsockname()[1], other.getsockname()[1]
        command = [sys.executable, "-m", "stowplan", "run", f"--kubeconfig={kubeconfig}", "--binding=extender"]
        command += [f"--extender-address=127.0.0.1:{extender}", f"--metrics-address=127.0.0.1:{public}"]
        with subprocess.Popen(command, start_new_session=True) as operator:
            try:
                pages = {path: _ask(operator, public, path) for path in ("/metrics", "/healthz", "/readyz")}
                verbs = {path: _ask(operator, extender, path, body) for path, body in _VERBS.items()}
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(operator.pid, signal.SIGKILL)  # Its solver processes too.
    routes = [f"--metrics-address GET {path}" for path, (status, _) in pages.items() if status in (200, 503)]
    routes += [f"--extender-address POST {path}" for path, (status, _) in verbs.items() if status == 200]
    return routes, pages["/metrics"][1]
