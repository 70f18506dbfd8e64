"""Child processes with logs, free ports, and waiting."""

import os
import random
import shutil
import signal
import socket
import subprocess
import time

import requests

# Below the ports that the kernel gives to outgoing connections, so none is taken between choosing and listening.
# Each pytest worker has its own share, since a process listens only seconds after its port was chosen.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_SHARE = range(15000 + _WORKER, 32000, int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1")))
_PORTS = iter(random.SystemRandom().sample(_SHARE, len(_SHARE)))
# Where it exists, this ends a child even if we are killed.
_DIE_WITH_PARENT = ["setpriv", "--pdeathsig", "KILL", "--"] if shutil.which("setpriv") else []


def free_port():
    for port in _PORTS:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port
    raise RuntimeError("no port is free")


def eventually(check, timeout=60, interval=0.05):
    """Call `check` until it returns something true without failing an assertion, and return that."""
    deadline = time.monotonic() + timeout
    while True:
        late = time.monotonic() > deadline
        try:
            if result := check():
                return result
        except AssertionError:
            if late:
                raise
        assert not late, f"still not true after {timeout} s"
        time.sleep(interval)
        interval = min(interval * 1.3, max(interval, 0.3))


def http_get(url, **options):
    """The response, or None if nothing answers. Only a 2xx or 3xx response is true."""
    with requests.Session() as session:
        session.trust_env = False
        try:
            return session.get(url, timeout=10, **options)
        except requests.RequestException:
            return None


class Process:
    def __init__(self, command, log_path, environment=None):
        self.command = [str(word) for word in command]
        self.log_path = log_path
        self._environment = environment
        self.start()

    def start(self):
        with self.log_path.open("ab") as log:
            self._child = subprocess.Popen(
                _DIE_WITH_PARENT + self.command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._environment,
                start_new_session=True,
            )

    @property
    def pid(self):
        return self._child.pid

    @property
    def running(self):
        return self._child.poll() is None

    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_until(self, check, timeout=120):
        """Like `eventually`, but fails at once, with the log, if the process has ended."""

        def check_if_running():
            if not self.running:
                raise RuntimeError(f"{self.log_path.stem} ended:\n{self.log()[-4000:]}")
            return check()

        return eventually(check_if_running, timeout)

    def signal(self, number):
        self._child.send_signal(number)

    def kill(self):
        """End it with its children, as the end of a container does."""
        if self.running:
            os.killpg(self.pid, signal.SIGKILL)
        self._child.wait()

    def stop(self, timeout=20):
        """End it as a kubelet would, and return its exit status."""
        self.signal(signal.SIGTERM)
        self.signal(signal.SIGCONT)
        try:
            return self._child.wait(timeout)
        finally:
            self.kill()
