import json

import pytest
from click.testing import CliRunner

from stowplan.cli import main

PROBLEM = """
hosts:
  - {name: a, capacity: {cpu: 32, memory: 64}, cost: 1.2, count: 10}
services:
  - name: web
    maxPerHost: 1
    items:
      - {name: front, count: 3, size: {cpu: 2, memory: [3, 4, 4, 2]}, value: 4, current: ["a#0", "a#1"], moveCost: 0.4}
"""


def solve(text, *arguments):
    return CliRunner().invoke(main, ["solve", "-", *arguments], input=text)


def test_json_is_one_document():
    answer = json.loads(solve(PROBLEM, "-o", "json").stdout)
    assert answer.keys() == {"assignment", "objective", "bound", "gap", "method", "foundBy", "provedBy", "seconds"}
    assert answer["assignment"] == {"web/front": ["a#0", "a#1", "a#2"]}
    assert (answer["objective"], answer["bound"], answer["gap"]) == pytest.approx((8.4, 8.4, 0))


def test_text_states_the_proof_and_escapes_names():
    output = solve(PROBLEM.replace("name: web", 'name: "w\\eb"')).stdout
    assert output.startswith("Objective 8.4: proved the best.")
    assert "w\\x1bb/front: a#0, a#1, a#2" in output


@pytest.mark.parametrize(
    ("text", "arguments", "status", "cause"),
    [
        (PROBLEM.replace("cpu: 2,", "cpu: 33,"), [], 3, "web/front needs 33 of cpu"),
        (PROBLEM.replace("maxPerHost", "maxPerHots"), [], 2, "unknown field"),
        (PROBLEM, ["--method", "aut"], 2, "did you mean auto"),
        (PROBLEM, ["--time-limit", "nan"], 2, "the time limit must be 0 or more"),
    ],
)
def test_a_failure_is_one_line(text, arguments, status, cause):
    result = solve(text, *arguments)
    assert (result.exit_code, result.stdout) == (status, "")
    assert cause in result.stderr.splitlines()[-1]
