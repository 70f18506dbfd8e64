"""A real Prometheus that is given its history, and serves it over TLS."""

import json
import subprocess
import time
from contextlib import contextmanager

from tests.e2e.harness.processes import Process, free_port, http_get

NOW = int(time.time())


@contextmanager
def serving(folder, lines, *options):
    """Its address, and the authority of its certificate. `lines` are samples in the OpenMetrics format."""
    address = f"127.0.0.1:{free_port()}"
    (folder / "history").write_text("".join([*lines, "# EOF\n"]))
    (folder / "config").write_text("{}")
    (folder / "web").write_text(json.dumps({"tls_server_config": {"cert_file": "cert", "key_file": "key"}}))
    for command in (
        "promtool tsdb create-blocks-from openmetrics --max-block-duration=1000h history data",
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=test "
        "-addext subjectAltName=IP:127.0.0.1",
    ):
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    files = {"config.file": "config", "web.config.file": "web", "storage.tsdb.path": "data"}
    flags = [f"--{flag}={folder / name}" for flag, name in files.items()]
    server = Process(["prometheus", *flags, *options, f"--web.listen-address={address}"], folder / "prometheus.log")
    try:
        server.wait_until(lambda: http_get(f"https://{address}/-/ready", verify=str(folder / "cert")))
        yield f"https://{address}", folder / "cert"
    finally:
        server.kill()
