"""Small problems, and their true optima."""

import functools
import math

from stowplan_optimizer.problem import Problem
from tests.optimizer.brute_force import optimum
from tests.optimizer.random_problems import random_problem


@functools.cache
def solved(seed, features=None):
    """A random problem and its optimum, which is -inf if it has no answer."""
    problem = random_problem(seed, features, copies=4)
    best = optimum(problem)
    return problem, -math.inf if best is None else best


def host(name, cpu, cost=1, **more):
    return {"name": name, "capacity": {"cpu": cpu}, "cost": cost, **more}


def service(name, cpu, count=1, item=None, **more):
    return {"name": name, "items": [{"name": "main", "count": count, "size": {"cpu": cpu}, **(item or {})}], **more}


def problem(hosts, services, **more):
    return Problem.parse({"hosts": hosts, "services": services, **more})


def bins(capacity, sizes):
    return problem([host("bin", capacity, count="unlimited")], [service(f"s{k}", s) for k, s in enumerate(sizes)])
