"""In a pool that grows, moves for savings have to pay before it is expected to grow again."""

import pytest

from stowplan.api import PlacementPolicySpec
from stowplan.api.base import timestamp
from stowplan.api.policy import MigrationPolicy
from stowplan.migration import proposals
from stowplan.migration.min_age import SearchPauses
from stowplan.migration.payback import NodeHistory, expected_payback
from tests import builders as b
from tests.planning.replay import policy

NOW, HOUR, OLD = 1_800_000_000, 3600, 1000


def node(name, age, pool="a", **fields):
    made = b.node(name, cpu=8, price=1, labels={"karpenter.sh/nodepool": pool}, **fields)
    made["metadata"]["creationTimestamp"] = timestamp(NOW - age * HOUR)
    return made


def pool(ages, cpu, name="a"):
    """Nodes of these ages in hours, each with one pod."""
    return [[node(f"{name}{i}", age, name), b.pod(f"{name}{i}", f"{name}{i}", cpu=cpu)] for i, age in enumerate(ages)]


def hours(*objects, gone=(), **spec):
    return expected_payback(b.snapshot(*objects), PlacementPolicySpec.model_validate(spec), gone, NOW).seconds / HOUR


@pytest.mark.parametrize(
    ("ages", "cpu", "expected"),
    [
        ([OLD, OLD, OLD, 150], 6, 72),
        ([1, 1, 1, 0.9], 6, 72),  # just set up
        ([OLD, OLD, 20, 8], 6, 4),
        ([OLD, OLD, 20, 8], 8, 4),
        ([OLD, OLD, 20, 8], 4, 7),
        ([OLD, OLD, 20, 10], 2, 29),
        ([OLD, OLD, 10, 0.1], 6, 2.5),
    ],
)
def test_moves_have_half_the_time_in_which_the_pool_last_grew_by_the_nodes_that_could_be_freed(ages, cpu, expected):
    assert hours(pool(ages, cpu)) == expected


def test_the_policy_can_shorten_it_or_fix_the_move_cost():
    growing = pool([OLD, OLD, 20, 8], 6)
    assert (hours(growing, payback="1h"), hours(growing, moveCost=0.1)) == (1, 72)


def test_growth_of_a_full_pool_does_not_hold_back_another():
    assert hours(pool([OLD] * 4, 4), pool([OLD, 2, 1], 8, "builds")) == 72


def test_a_node_that_came_and_went_three_times_is_growth_by_one():
    history, base = NodeHistory(), pool([OLD] * 4, 4)
    for age in (24, 16, 8):
        history.observe(b.snapshot(base, node(f"x{age}", age)).nodes, PlacementPolicySpec(), NOW - (age - 1) * HOUR)
        history.observe(b.snapshot(base).nodes, PlacementPolicySpec(), NOW - (age - 2) * HOUR)
    assert (hours(base), hours(base, gone=history.gone)) == (72, (4 + 72) / 2)
    history.observe({}, PlacementPolicySpec(), NOW + 150 * HOUR)
    assert history.gone == ()


@pytest.mark.parametrize(("age", "moves"), [(6, 0), (10, 4)])
def test_four_pods_are_moved_only_for_a_node_that_should_stay_away_over_eight_hours(age, moves):
    nodes = node("stays", age), node("goes", OLD), b.pod("anchor", "stays", pinned=True)
    objects = b.snapshot(nodes, [b.pod(f"p{i}", "goes", cpu="500m") for i in range(4)], policy())
    found = proposals.find(objects, proposals.SearchRequest("default-scheduler", NOW, iterations=5))
    assert (found.payback, found.resource["spec"]["scope"]["moves"] if found.resource else 0) == (age * HOUR / 2, moves)


@pytest.mark.parametrize(("interval", "pauses"), [("1h", [600, 3600, 3600, 600]), ("5m", [300] * 4)])
def test_a_search_that_min_age_held_back_is_repeated_once(interval, pauses):
    search, migration = SearchPauses(), MigrationPolicy(interval=interval)
    assert [search.after(migration, postponed=each) for each in (True, True, False, True)] == pauses
