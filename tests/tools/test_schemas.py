import json

from jsonschema import Draft202012Validator

from tests.builders import node, pod
from tests.optimizer.random_problems import random_problem
from tests.report.pages import planned
from tools import schemas


def validator(name):
    schema = json.loads((schemas.FOLDER / f"{name}.json").read_text())
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def test_the_problem_schema_is_that_of_the_model():
    assert (schemas.FOLDER / "problem.json").read_text() == schemas.problem_schema(), "run `python -m tools.schemas`"
    problems = validator("problem")
    for seed in range(20):
        problems.validate(random_problem(seed).model_dump(mode="json", exclude_defaults=True))
    assert not problems.is_valid({"hosts": [{"name": "a", "capacity": {"cpu": -1}}], "services": []})


def test_the_plan_schema_describes_every_field_of_a_plan():
    cluster = node("a"), node("b"), pod("p", "a"), pod("q", "b"), pod("waits"), pod("huge", cpu=9)
    plan, plans = planned(*cluster)[1].to_dict(), validator("plan")
    plans.validate(plan)
    assert {step["action"] for step in plan["steps"]} == {"move", "bind", "release"}
    assert plan.keys() <= plans.schema["properties"].keys()
    assert not plans.is_valid(plan | {"steps": [{"action": "move", "pod": "default/p", "to": "b"}]})
