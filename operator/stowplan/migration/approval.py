"""`stowplan approve`: sets `spec.approved` on a MigrationPlan."""

from http import HTTPStatus

from stowplan.api import MigrationPlan
from stowplan.kube.client import PLANS, Api, ApiError
from stowplan.kube.credentials import Credentials
from stowplan_optimizer.errors import InputError

_OPEN = ("Proposed", "Running")


async def approve(credentials: Credentials, name: str | None) -> tuple[str, str]:
    """Returns the plan's name, and a line that says what was approved."""
    try:
        async with Api(credentials) as api:
            plans = [MigrationPlan.parse(raw, stored=True) async for page, _ in api.pages(PLANS) for raw in page]
            plan = _choose(plans, name)
            await api.patch(plan.path, {"metadata": {"uid": plan.metadata.uid}, "spec": {"approved": True}})
    except ApiError as error:
        hint = "; is Stowplan installed?" if error.status == HTTPStatus.NOT_FOUND else ""
        raise InputError(f"cannot approve a MigrationPlan: {error}{hint}") from None
    actions = [step.action for step in plan.spec.steps]
    counts = (f"{actions.count(action)} to {action}" for action in dict.fromkeys(actions))
    return plan.key, f"Approved MigrationPlan {plan.key} ({', '.join(counts) or 'no steps'})."


def _choose(plans: list[MigrationPlan], name: str | None) -> MigrationPlan:
    waiting = [plan for plan in plans if plan.status.phase in _OPEN and not plan.spec.approved]
    choices = f"waiting for approval: {', '.join(plan.key for plan in waiting) or 'none'}"
    if name is None:
        if len(waiting) != 1:
            raise InputError(f"name a MigrationPlan; {choices}" if waiting else "no MigrationPlan waits for approval")
        return waiting[0]
    plan = next((plan for plan in plans if plan.key == name.rpartition("/")[2]), None)
    if plan is None:
        raise InputError(f"there is no MigrationPlan {name}; {choices}")
    if plan.status.phase not in _OPEN:
        ended = f"has ended as {plan.status.phase} ({plan.status.message})"
        raise InputError(f"MigrationPlan {plan.key} {ended}; {choices}")
    return plan
