"""Finds out whether the API server reaches the webhook. If not, a moved pod's replacement would miss its node.

It creates a MigrationPlan in a dry run, which the webhook answers as it would a pod. We may not create pods.
"""

import asyncio
import logging

from stowplan.api import API_VERSION
from stowplan.kube.client import PLANS, Api, ApiError
from stowplan.scheduling import SchedulerCache

log = logging.getLogger(__name__)

PROBE = "stowplan.dev/probe"
ANSWERED = {"metadata": {"labels": {PROBE: "answered"}}}
_QUESTION = {
    "apiVersion": API_VERSION,
    "kind": PLANS.name,
    "metadata": {"generateName": "probe-", "labels": {PROBE: "asked"}},
    "spec": {"steps": []},
}
_EVERY, _RETRY_AFTER, _MOST_MISSES = 5.0, 1.0, 2


async def probe_webhook(api: Api, cache: SchedulerCache) -> None:
    """Keeps `cache.webhook_works` current, for as long as this replica leads."""
    misses = 0
    try:
        while True:
            try:
                stored = await api.post(PLANS.path(), _QUESTION, {"dryRun": "All"})
                misses = 0 if stored["metadata"]["labels"].get(PROBE) == "answered" else misses + 1
            except ApiError:
                misses += 1
            if misses == _MOST_MISSES:
                log.warning("The webhook does not answer the API server, so no adopted pod is moved")
            cache.webhook_works = not misses or (cache.webhook_works and misses < _MOST_MISSES)
            await asyncio.sleep(_RETRY_AFTER if misses else _EVERY)
    finally:
        cache.webhook_works = False
