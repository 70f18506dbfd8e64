"""Whatever a release made public is still there. `surface.py` says how to pin another release."""

import json

import jsonschema
import pytest

from stowplan.api import ElasticService, MigrationPlan, PlacementPolicy
from stowplan_optimizer import Problem, Solution, check
from tests.compatibility.surface import HERE, PARTS, REQUIRES, crd_versions, load, run, what_ifs

RELEASES = sorted(path.parent for path in HERE.glob("*/surface"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def leaves(value, path=""):
    if not isinstance(value, dict | list):
        return {(path, value)}
    entries = value.items() if isinstance(value, dict) else enumerate(value)
    return {leaf for key, each in entries for leaf in leaves(each, f"{path}/{key}")}


@pytest.mark.parametrize("part", PARTS)
def test_nothing_is_gone_or_newly_required(release, part):
    released = set((release / "surface" / f"{part}.txt").read_text().splitlines())
    present = set(PARTS[part](release / "files"))
    gone = sorted(line for line in released - present if REQUIRES not in line)
    assert not gone, "\n".join(["No longer there:", *gone])
    parents = {line.partition(": ")[0] for line in released}
    required = sorted(line for line in present - released if REQUIRES in line and line.split(REQUIRES)[0] in parents)
    assert not required, "\n".join(["Newly required:", *required])


@pytest.mark.parametrize("model", [ElasticService, MigrationPlan, PlacementPolicy])
def test_a_stored_resource_opens_whole_and_suits_its_crd(release, model):
    stored = load(release / "files" / f"{model.__name__.lower()}.yaml")
    opened = model.parse(stored, stored=True).to_json()
    for section in ("spec", "status"):
        assert leaves(stored[section]) - leaves(opened[section]) == set()
    (schema,) = (
        version["schema"]["openAPIV3Schema"]
        for spec, version in crd_versions()
        if (f"{spec['group']}/{version['name']}", spec["names"]["kind"]) == (stored["apiVersion"], stored["kind"])
    )
    jsonschema.Draft4Validator(schema).validate(stored)  # The draft that OpenAPI 3.0 builds on.


def test_a_stored_problem_opens_whole_and_means_the_same(release):
    stored = load(release / "files" / "problem.yaml")
    problem, answer = Problem.parse(stored), load(release / "files" / "solution.json")
    assert leaves(stored) - leaves(problem.model_dump(mode="json", by_alias=True)) == set()
    check(problem, Solution(answer["assignment"], answer["objective"], answer["bound"]))


def test_stored_plans_hold(release):
    files = release / "files"
    assert run("check", files / "plan.json", files / "cluster.yaml")["valid"]
    assert run("check", files / "migrationplan.yaml", files / "cluster.yaml")["valid"]
    assert run("check", files / "what_if_plan.json", files / "cluster.yaml", *what_ifs(files))["valid"]


@pytest.mark.parametrize("figure", ["cost.before", "cost.after", "cost.lowerBound", "nodes.before", "nodes.after"])
def test_each_figure_of_a_stored_plan_is_still_read(release, figure, tmp_path):
    """`check` ignores keys that it does not know, so only a false figure shows that it reads one."""
    plan, (section, key) = load(release / "files" / "plan.json"), figure.split(".")
    plan[section][key] += 100
    (tmp_path / "plan.json").write_text(json.dumps(plan))
    assert not run("check", tmp_path / "plan.json", release / "files" / "cluster.yaml", status=3)["valid"]
