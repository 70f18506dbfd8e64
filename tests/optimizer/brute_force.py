"""The true optimum of a tiny problem, by trying every assignment on the plain checker."""

from itertools import combinations_with_replacement, product

from stowplan_optimizer.checker import evaluate
from stowplan_optimizer.errors import InvalidSolutionError
from stowplan_optimizer.problem import host_name


def assignments(problem):
    """Every assignment that places the right numbers of copies, valid or not."""
    copies = sum(item.count for _, _, item in problem.items())
    # The random problems name only the first two of unlimited hosts.
    counts = [copies + 2 if host.count == "unlimited" else host.count for host in problem.hosts]
    hosts = [host_name(host, k) for host, count in zip(problem.hosts, counts, strict=True) for k in range(count)]
    spare = [[host_name(host, k) for k in range(2, copies + 2)] for host in problem.hosts if host.count == "unlimited"]
    for choice in product(*(_ways(service, hosts) for service in problem.services)):
        assignment = {key: list(placed) for way in choice for key, placed in way if placed}
        if all(_used_in_order(equal, assignment) for equal in spare):
            yield assignment


def valid_assignments(problem):
    for assignment in assignments(problem):
        try:
            yield assignment, evaluate(problem, assignment)
        except InvalidSolutionError:
            continue


def optimum(problem):
    """The greatest objective, or None if no assignment is valid."""
    return max((objective for _, objective in valid_assignments(problem)), default=None)


def _ways(service, hosts):
    by_item = [
        [
            (f"{service.name}/{item.name}", placed)
            for number in range(item.minimum, item.count + 1)
            for placed in combinations_with_replacement(hosts, number)
        ]
        for item in service.items
    ]
    return [*product(*by_item), *([()] if service.optional else [])]


def _used_in_order(equal_hosts, assignment):
    used = [any(host in placed for placed in assignment.values()) for host in equal_hosts]
    return used == sorted(used, reverse=True)
