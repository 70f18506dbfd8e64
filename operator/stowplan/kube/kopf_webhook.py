"""Serves mutating admission webhooks through kopf. The handlers themselves run on the operator's event loop."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import kopf

from stowplan.kube.client import Json, Kind

log = logging.getLogger(__name__)

# Less than the API server waits, so that a late answer changes nothing instead of being an error.
_ANSWER_WITHIN = 1.8

Mutator = Callable[[Json], Coroutine[Any, Any, Json]]
"""From a new object to a merge patch."""


@dataclass(frozen=True)
class KopfWebhook:
    """Each kind is served at `/PLURAL`. `certificate` holds the key too, and is read again when it changes."""

    host: str
    port: int
    certificate: Path
    mutators: Mapping[Kind, Mutator]

    def register(
        self, registry: kopf.OperatorRegistry, settings: kopf.OperatorSettings, loop: asyncio.AbstractEventLoop
    ) -> None:
        async def mutate(*, body: kopf.Body, patch: kopf.Patch, param: Any = None, **_: Any) -> None:
            try:
                async with asyncio.timeout(_ANSWER_WITHIN):
                    patch.update(await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(param(dict(body)), loop)))
            except Exception as error:  # kopf would refuse the object.
                log.warning("The webhook left an object as it is", extra={"error": repr(error)})

        for kind, mutator in self.mutators.items():
            kopf.on.mutate(kind.api_version, kind.plural, id=kind.plural, param=mutator, registry=registry)(mutate)
        settings.admission.server = kopf.WebhookServer(
            addr=self.host, port=self.port, certfile=self.certificate, pkeyfile=self.certificate, file_check_interval=10
        )
