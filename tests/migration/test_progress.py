import random

import pytest

from stowplan.api.plan import Failure, MigrationPlanStatus
from stowplan.migration.progress import PlanProgress
from stowplan.plan.step import Bind, Evict, Move, Release, nodes_of


def move(pod, source, to):
    return Move(f"shop/{pod}", source, to)


def release(node):
    return Release(node)


def progress_of(*steps, **status):
    return PlanProgress(steps, MigrationPlanStatus(**status))


def free_steps(progress):
    moves = [index for index, _, independent in progress.independent() if independent]
    return moves + [index for index, _ in progress.due_releases()]


def test_a_step_waits_for_the_room_and_the_pod_that_it_needs():
    swap = progress_of(move("a", "n1", "spare"), move("b", "n2", "n1"), move("a", "spare", "n2"), release("spare"))
    assert (free_steps(swap), swap.nodes_to_taint()) == ([0], set())
    swap.finish(0, "shop/a2")
    assert (free_steps(swap), swap.nodes_to_taint()) == ([1], {"spare"})
    swap.finish(1, "shop/b2")
    assert (free_steps(swap), swap.renamed) == ([2], {"shop/a": "shop/a2"})


def test_a_failure_stops_its_own_branch_only():
    progress = progress_of(
        *(move("a", "n1", "n9"), move("b", "n1", "n9"), release("n1")),
        *(move("c", "n2", "n8"), release("n2")),
        *(move("d", "n7", "n9"), move("e", "n3", "n7"), release("n3")),
    )
    progress.fail(Failure(step=1, pod="shop/b", message="refused"))
    assert ([index for index, _ in progress.remaining()], progress.nodes_to_taint()) == ([3, 4, 5, 6, 7], {"n2", "n3"})
    progress.fail(Failure(step=5, pod="shop/d", message="refused"))
    assert ([index for index, _ in progress.remaining()], progress.nodes_to_taint()) == ([3, 4], {"n2"})


def test_no_more_victims_are_evicted_once_a_set_cannot_be_placed_in_full():
    victims = [Evict(f"shop/{node}", node) for node in ("n1", "n2")]
    progress = progress_of(*victims, Bind("shop/big", "n2"))
    progress.fail(Failure(step=0, pod="shop/n1", message="refused"))
    assert progress.remaining() == []


@pytest.mark.parametrize("text", ["", "0", "0-4,7", "1,3,5-6"])
def test_progress_survives_in_the_status(text):
    assert progress_of(*(release(f"n{i}") for i in range(8)), done=text).done_as_text() == text


@pytest.mark.parametrize("seed", range(30))
def test_any_order_that_it_allows_keeps_every_node_within_capacity(seed):
    rng, capacity = random.Random(seed), 3
    start = {f"p{i}": f"n{i % 5}" for i in range(12)}
    where, steps = dict(start), []
    while len(steps) < 25:
        pod, to = rng.choice(list(where)), f"n{rng.randrange(5)}"
        if where[pod] != to and list(where.values()).count(to) < capacity:
            steps.append(move(pod, where[pod], to))
            where[pod] = to
    progress, under_way, held = progress_of(*steps), set(), list(start.values())
    while progress.remaining():
        index = rng.choice(free_steps(progress))
        if index in under_way:
            held.remove(steps[index].source)
            progress.finish(index)
        else:
            under_way.add(index)
            held.append(steps[index].target)
            assert held.count(steps[index].target) <= capacity
    assert sorted(held) == sorted(where.values())


@pytest.mark.parametrize("seed", range(30))
def test_what_it_keeps_by_node_is_what_the_remaining_steps_say(seed):
    rng, nodes = random.Random(seed), [f"n{i}" for i in range(8)]
    steps = [move(f"p{rng.randrange(12)}", *rng.sample(nodes, 2)) for _ in range(16)]
    for node in rng.choices(nodes, k=5):
        steps.insert(rng.randrange(len(steps) + 1), release(node))
    progress = progress_of(*steps)
    while left := progress.remaining():
        releases = [(index, step.node) for index, step in left if isinstance(step, Release)]
        moves = [(index, step) for index, step in left if isinstance(step, Move)]
        due = [(at, node) for at, node in releases if all(node not in nodes_of(s) for i, s in moves if i < at)]
        emptied = {steps[index].node for index in progress.done if isinstance(steps[index], Release)}
        taints = ({node for _, node in releases} | emptied) - {step.target for _, step in moves}
        successor = progress_of(*steps, done=progress.done_as_text(), failures=progress.failures)
        assert sorted(progress.due_releases()) == due
        assert (progress.emptied, progress.nodes_to_taint()) == (emptied, taints)
        assert (successor.done, successor.emptied) == (progress.done, emptied)
        before, (index, step) = list(left), rng.choice(left)
        if isinstance(step, Move) and rng.random() < 0.05:
            progress.fail(Failure(step=index, pod=step.pod, message="refused"))
        else:
            progress.finish(index)
            assert progress.remaining() == [each for each in before if each[0] != index]
        assert left == before


def test_a_step_that_was_given_up_may_still_finish():
    progress = progress_of(move("a", "n1", "n9"), move("b", "n1", "n9"), move("c", "n2", "n9"), release("n1"))
    progress.fail(Failure(step=0, pod="shop/a", message="refused"))
    progress.finish(1)
    assert ([index for index, _ in progress.remaining()], progress.done_as_text()) == ([2], "1")
