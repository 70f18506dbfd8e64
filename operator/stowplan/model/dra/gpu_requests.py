"""Tells the requests for GPUs from those for other devices, such as NICs. Only the devices that they select show it."""

from collections.abc import Mapping
from contextlib import suppress

from stowplan.model.devices import DeviceRequest
from stowplan.model.dra.cel import SelectorError
from stowplan.model.dra.requests import DraDevice, DraRequest, alternatives_of
from stowplan.model.node_devices import NodeDevices

_MOST_REQUESTS = 4096


class GpuRequests:
    """A DRA request is for GPUs if it selects one on any node, even a tainted one. Other sources have only GPUs."""

    def __init__(self, nodes: Mapping[str, NodeDevices]) -> None:
        self._nodes = nodes
        self._found_on: dict[DraRequest, str | None] = {}  # one node that has such a GPU

    def among(self, requests: tuple[DeviceRequest, ...]) -> tuple[DeviceRequest, ...]:
        return tuple([each for each in requests if not isinstance(each, DraRequest) or self._is_for_gpus(each)])

    def gpus_changed(self, node: str) -> bool:
        """Returns whether an earlier answer may be wrong now."""
        if len(self._found_on) > _MOST_REQUESTS:
            self._found_on.clear()
            return True
        changed = False
        for request, before in self._found_on.items():
            if before in (None, node):
                now = node if self._selects_gpu(request, node) else before and self._find(request)
                self._found_on[request] = now
                changed |= bool(now) != bool(before)
        return changed

    def _is_for_gpus(self, request: DraRequest) -> bool:
        if request not in self._found_on:
            self._found_on[request] = self._find(request)
        return self._found_on[request] is not None

    def _find(self, request: DraRequest) -> str | None:
        return next((node for node in self._nodes if self._selects_gpu(request, node)), None)

    def _selects_gpu(self, request: DraRequest, node: str) -> bool:
        for device in self._nodes[node].devices if node in self._nodes else ():
            if device.card and isinstance(device, DraDevice):
                with suppress(SelectorError):  # Such a pod is left to kube-scheduler.
                    if any(each.selects(device) for each in alternatives_of(request)):
                        return True
        return False
