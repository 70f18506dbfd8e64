"""Problem files, and the public benchmark formats. A file is recognised by its content, never by its name."""

import json
from pathlib import Path
from typing import Any

from stowplan_optimizer.documents import naming, only_document, read_text
from stowplan_optimizer.errors import InputError
from stowplan_optimizer.formats.tables import is_table, parse_table
from stowplan_optimizer.problem import Problem

__all__ = ["problem_text", "read_problem"]


def read_problem(path: str | Path) -> Problem:
    """Read a file, or standard input for `-`. An `InputError` names the file, and the field or line."""
    text = read_text(path)
    with naming(path):
        return parse_table(text) if is_table(text) else Problem.parse(_only_mapping(text))


def problem_text(problem: Problem, form: str = "json") -> str:
    """A problem file in `json` or `yaml`, without the fields that have their defaults."""
    document = problem.model_dump(exclude_defaults=True)
    if form == "yaml":
        import yaml

        dumper = yaml.CSafeDumper if yaml.__with_libyaml__ else yaml.SafeDumper
        return yaml.dump(document, Dumper=dumper, sort_keys=False, default_flow_style=None, width=120)
    return "{\n" + ",\n".join(f'"{field}": {_one_a_line(value)}' for field, value in document.items()) + "\n}\n"


def _one_a_line(value: Any) -> str:
    if not isinstance(value, list):
        return json.dumps(value)
    return "[" + ",".join(f"\n  {json.dumps(entry)}" for entry in value) + "\n]"


def _only_mapping(text: str) -> dict[str, Any]:
    document = only_document(text)
    if not isinstance(document, dict):
        raise InputError("is neither a problem file, with hosts and services, nor a benchmark file of numbers")
    if "apiVersion" in document:
        raise InputError("holds Kubernetes objects, which are for `stowplan plan`")
    return document
