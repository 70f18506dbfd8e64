"""Which changes of a plan's status are written, and when."""

import asyncio
from types import SimpleNamespace

import pytest

from stowplan.api import API_VERSION, MigrationPlan
from stowplan.api.plan import MoveRecord
from stowplan.migration.progress import PlanProgress
from stowplan.migration.store import Store
from stowplan.plan.step import read_steps


class RunningPlan:
    """Stands for an execution, and for the API server that its status is written to."""

    deleted, ended, phase, message = False, False, "Running", "taking steps"
    launches = SimpleNamespace(records={}, note_saved=lambda: None)
    adoption = None

    def __init__(self, length):
        steps = [{"action": "move", "pod": f"shop/p{i}", "from": "a", "to": "b"} for i in range(length)]
        head = {"apiVersion": API_VERSION, "kind": "MigrationPlan", "metadata": {"name": "savings", "uid": "u"}}
        self.plan = MigrationPlan.parse(head | {"spec": {"steps": steps}}, stored=True)
        self.progress = PlanProgress(read_steps(steps), self.plan.status)
        self.actions, self.written, self._store = [], [], Store(self, lambda _: self)
        self.start(0)
        self.save(now=0)

    async def patch(self, path, operations, content_type):
        self.written.append(operations[-1]["value"])

    def start(self, step):
        record = MoveRecord(step=step, pod=f"shop/p{step}", uid=f"u{step}", started="2026-01-01T00:00:00Z")
        self.actions.append(SimpleNamespace(record=record, saved=False))

    def see_replacement(self):
        self.actions[0].record = self.actions[0].record.model_copy(
            update={"stage": "Starting", "replacement": "shop/new"}
        )

    def save(self, now, recent_moves=()):
        """Returns the stages that the API server then holds."""
        asyncio.run(self._store.save(self, dict(recent_moves), now))
        return [move["stage"] for move in self.written[-1]["moves"]]


@pytest.mark.parametrize(("length", "soon"), [(10, "Starting"), (2000, "Reserved")])
def test_only_a_long_plans_stages_trail(length, soon):
    plan = RunningPlan(length)
    plan.see_replacement()
    assert [plan.save(now=0.05), plan.save(now=2.05), plan.save(now=9)] == [[soon], ["Starting"], ["Starting"]]
    assert len(plan.written) == 2


def test_a_new_move_is_written_before_it_counts_as_saved():
    plan = RunningPlan(2000)
    plan.see_replacement()
    plan.start(1)
    assert plan.save(now=0.05) == ["Starting", "Reserved"]
    assert plan.actions[1].saved


def test_a_finished_step_is_written_at_once():
    plan = RunningPlan(2000)
    plan.progress.finish(7)
    plan.save(now=0.05)
    assert plan.written[-1]["done"] == "7"


def test_the_count_of_recent_moves_is_not_worth_a_write():
    plan = RunningPlan(10)
    plan.save(now=60, recent_moves={"2026-01-01T00:00:00Z": 1})
    assert len(plan.written) == 1
