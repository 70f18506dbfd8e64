"""Runs the webhook on every replica. Only the leader knows whether pods are being placed, so a standby asks it."""

import contextlib
import socket
from collections.abc import Callable, Coroutine, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import aiohttp
import msgspec
from aiohttp import web

from stowplan.extender.server import check_headers
from stowplan.extender.standby import PEER_PREFIX
from stowplan.kube.client import PLANS, PODS, Api, Json
from stowplan.kube.kopf_webhook import KopfWebhook
from stowplan.kube.lease import Lease
from stowplan.migration.workloads import NewPod
from stowplan.runtime.replica import Replica
from stowplan.runtime.settings import Address
from stowplan.webhook import probe
from stowplan.webhook.mutation import LeaderAnswer, mutation
from stowplan_optimizer.errors import InputError

_PATH = f"{PEER_PREFIX}/admit"
_TIMEOUT = aiohttp.ClientTimeout(total=1.5)


class PodAdmission:
    """`own_answer` is this replica's, which is never `ready` unless it leads."""

    def __init__(
        self,
        replica: Replica,
        lease: Lease,
        peers: aiohttp.ClientSession,
        own_answer: Callable[[NewPod], LeaderAnswer],
    ) -> None:
        self._replica, self._lease, self._peers, self._own_answer = replica, lease, peers, own_answer

    @contextlib.contextmanager
    def serving(self, api: Api, namespace: str) -> Iterator[Callable[[], Coroutine[Any, Any, None]]]:
        """Hands the webhook to kopf, and yields the job that keeps its certificate.

        `api` must not be fenced, since a standby publishes its certificate too.
        """
        from stowplan.webhook.certificate import CertificateRotator  # An operator with no webhook saves its memory.

        settings = self._replica.settings
        _check_free(settings.webhook_address)
        with TemporaryDirectory(prefix="stowplan-") as folder:
            path = Path(folder, "webhook.pem")
            mutators = {PODS: self._mutate_pod, PLANS: self._answer_probe}
            self._replica.informers.webhook = KopfWebhook(*settings.webhook_address, path, mutators)
            yield CertificateRotator(api, settings.webhook_name, namespace, path).run

    def peer_route(self) -> web.RouteDef:
        async def answer(request: web.Request) -> web.Response:
            check_headers(request, self._lease.own.token)
            try:
                return web.json_response(self._own_answer(msgspec.json.decode(await request.read(), type=NewPod)))
            except msgspec.DecodeError:
                raise web.HTTPBadRequest from None

        return web.post(_PATH, answer)

    async def _mutate_pod(self, body: Json) -> Json:
        patch = await mutation(self._replica.cache, body, self._ask_leader)
        if "schedulerName" in patch.get("spec", ()):
            self._replica.metrics.adopted_pods.inc()
        return patch

    async def _answer_probe(self, _: Json) -> Json:
        return probe.ANSWERED if (await self._ask_leader(NewPod("", "", ""))).ready else {}

    async def _ask_leader(self, pod: NewPod) -> LeaderAnswer:
        if (leader := self._lease.other) is None:
            return self._own_answer(pod)
        try:
            async with self._peers.post(
                f"http://{leader.address}{_PATH}",
                json=pod,
                headers={"Authorization": f"Bearer {leader.token}"},
                timeout=_TIMEOUT,
                allow_redirects=False,
                raise_for_status=True,
            ) as response:
                return msgspec.json.decode(await response.read(), type=LeaderAnswer)
        except (aiohttp.ClientError, OSError, ValueError, msgspec.DecodeError):
            return LeaderAnswer(ready=False)


def _check_free(address: Address) -> None:
    """kopf would fail over and over, and take the informers of our resources with it."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        socket.create_server(address, family=family, reuse_port=True).close()
    except OSError as error:
        raise InputError(f"cannot listen on {address}: {error.strerror or error}") from error
