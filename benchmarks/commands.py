"""Runs a `stowplan` command as a user would, and measures it."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple


class Run(NamedTuple):
    answer: dict
    seconds: float
    megabytes: float  # A child's peak memory starts at its parent's, so call this while the benchmark is small.


def run_stowplan(*arguments: str, program: Path | None = None) -> Run:
    """`program` is a `stowplan` executable; by default this checkout's code runs."""
    command = [*([program] if program else [sys.executable, "-m", "stowplan"]), *arguments, "-o", "json"]
    with tempfile.TemporaryFile() as output:
        start = time.monotonic()
        process = subprocess.Popen(command, stdout=output, env=os.environ | {"PYTHONDONTWRITEBYTECODE": ""})
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.monotonic() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        return Run(json.load(output), seconds, usage.ru_maxrss / 1024)
