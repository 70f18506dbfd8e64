import random

from stowplan.migration.shortlist import Shortlist
from stowplan.model.parse import parse_pod
from tests.builders import pod


def waits(each):
    return each.node_name is None


def test_it_holds_what_a_pass_over_every_pod_would_find():
    chance = random.Random(0)
    versions = [parse_pod(pod(f"p{i}", node)) for i in range(6) for node in (None, "n1")]
    pods = {each.key: each for each in chance.sample(versions, 6)}
    shortlist = Shortlist(pods, waits)
    for changed in chance.choices(versions, k=300):
        assert {each.key: each for each in shortlist.pods()} == {key: each for key, each in pods.items() if waits(each)}
        pods[changed.key] = changed
        if chance.random() < 0.3:
            del pods[changed.key]
        shortlist.note(changed.key)


def test_pods_that_have_left_it_are_not_looked_at_again():
    pods, looked_at = {each.key: each for each in (parse_pod(pod(f"p{i}", None)) for i in range(3))}, []
    shortlist = Shortlist(pods, lambda each: looked_at.append(each.name) or waits(each))
    pods["default/p1"] = parse_pod(pod("p1", "n1"))
    shortlist.note("default/p1")
    looked_at.clear()
    assert [each.name for each in shortlist.pods()] == looked_at == ["p0", "p2"]
