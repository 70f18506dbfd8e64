"""The flags of `stowplan run`."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Literal, NamedTuple

from stowplan.groups.adoption import AdoptionMode
from stowplan.kube.prometheus import Prometheus


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    binding: Literal["extender", "direct"]
    scheduler_name: str
    extender_address: Address
    metrics_address: Address
    peer_address: Address
    """Where other replicas reach this one's metrics address."""
    lease_name: str
    lease_seconds: int
    partial_set_seconds: float
    adopt: AdoptionMode = "none"
    webhook_address: Address = Address("127.0.0.1", 10250)  # noqa: RUF009
    webhook_name: str = "stowplan-webhook"
    executor: Executor | None = None
    prometheus: Prometheus | None = None
