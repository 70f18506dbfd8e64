"""Writes the JSON Schema of problem files from the model: `python -m tools.schemas`."""

import json
from pathlib import Path

import stowplan
from stowplan_optimizer import Problem

FOLDER = Path(stowplan.__file__).parent / "schemas"


def problem_schema() -> str:
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return json.dumps(head | Problem.model_json_schema() | {"title": "Stowplan problem"}, indent=2) + "\n"


if __name__ == "__main__":
    (FOLDER / "problem.json").write_text(problem_schema())
