"""Structured logs on standard error: one record a line, whatever the names in it contain."""

import json
import logging
from typing import Any

from pythonjsonlogger.json import JsonFormatter

_NAMES = {"levelname": "level", "name": "logger"}


class _TextFormatter(JsonFormatter):
    """The same fields, for a person at a terminal."""

    def jsonify_log_record(self, log_data: dict[str, Any]) -> str:
        head = f"{log_data.pop('time'):%H:%M:%S} {log_data.pop('level'):<7} {json.dumps(log_data.pop('message'))[1:-1]}"
        return " ".join([head, *(f"{key}={json.dumps(value, default=str)}" for key, value in log_data.items())])


def configure(level: str, style: str) -> None:
    formatter = JsonFormatter if style == "json" else _TextFormatter
    handler = logging.StreamHandler()
    handler.setFormatter(formatter(["levelname", "name", "message"], rename_fields=_NAMES, timestamp="time"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("kopf._core.reactor.running").setLevel(logging.ERROR)  # It warns that it gets no signals.
    logging.getLogger("stowplan").setLevel(level.upper())
