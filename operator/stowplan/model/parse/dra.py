"""Reads the objects of resource.k8s.io. Version v1beta1 nests some fields differently, and is read too."""

import sys
from typing import Any

import msgspec

from stowplan.model import quantity
from stowplan.model.dra import objects
from stowplan.model.dra.cel import qualified
from stowplan.model.frozen import Resources, share
from stowplan.model.parse import metadata, wire
from stowplan.model.quantity import Quantity
from stowplan.model.selectors import Taint, Toleration
from stowplan_optimizer.errors import InputError

GROUP = "resource.k8s.io"
MOST_DEVICES = 32  # in one claim's allocation
_BINDING_CONDITIONS = "a device with bindingConditions"


class _Attribute(wire.Wire):
    integer: int | None = msgspec.field(default=None, name="int")
    boolean: bool | None = msgspec.field(default=None, name="bool")
    string: str | None = None
    version: str | None = None


class _Range(wire.Wire):
    min: Quantity | None = None
    max: Quantity | None = None
    step: Quantity | None = None


class _Policy(wire.Wire):
    default: Quantity | None = None
    valid_values: list[Quantity] | None = None
    valid_range: _Range | None = None


class _Capacity(wire.Wire):
    value: Quantity
    request_policy: _Policy | None = None


class _Taint(wire.Wire):
    key: str
    effect: str
    value: str | None = None


class _Counter(wire.Wire):
    value: Quantity


class _Counters(wire.Wire):
    """A counter set, or what a device takes of one."""

    name: str | None = None
    counter_set: str | None = None
    counters: dict[str, _Counter] | None = None
    compatibility_groups: list[str] | None = None


def _counters(sets: list[_Counters] | None) -> Resources:
    named = ((each.name or each.counter_set, each.counters or {}) for each in sets or ())
    amounts = {f"{of}/{name}": each.value for of, counters in named for name, each in counters.items()}
    return share(quantity.exact(amounts, "counters"))


class _BasicDevice(wire.Wire, kw_only=True):
    attributes: dict[str, _Attribute] | None = None
    capacity: dict[str, _Capacity] | None = None
    allow_multiple_allocations: bool | None = None
    node_name: str | None = None
    taints: list[_Taint] | None = None
    consumes_counters: list[_Counters] | None = None
    binding_conditions: list[str] | None = None
    node_allocatable_resources: wire.Present | None = None
    node_allocatable_resource_mappings: wire.Present | None = None


class _Device(_BasicDevice):
    name: wire.Name
    basic: _BasicDevice | None = None


class _Pool(wire.Wire):
    name: wire.Name
    generation: int | None = None
    resource_slice_count: int | None = None


class _SliceSpec(wire.Wire):
    driver: wire.Name
    pool: _Pool
    node_name: str | None = None
    devices: list[_Device] | None = None
    shared_counters: list[_Counters] | None = None
    skip_node_operations: list[str] | None = None


class Slice(wire.Wire):
    metadata: wire.Metadata
    spec: _SliceSpec


def resource_slice(source: Slice) -> objects.ResourceSlice:
    spec, pool = source.spec, source.spec.pool
    devices = tuple(_device(each, spec) for each in spec.devices or ())
    generation, count, counters = pool.generation or 0, pool.resource_slice_count or 1, _counters(spec.shared_counters)
    return objects.ResourceSlice(source.metadata.name, spec.driver, pool.name, generation, count, devices, counters)


def _device(source: _Device, spec: _SliceSpec) -> objects.SliceDevice:
    device, driver = source.basic or source, sys.intern(spec.driver)
    attributes = tuple(_attribute(qualified(name, driver), each) for name, each in (device.attributes or {}).items())
    try:
        capacity = share({name: _capacity(each) for name, each in (device.capacity or {}).items()})
    except InputError as error:
        raise InputError(f"the capacity of device {source.name}: {error}") from None
    node = spec.node_name or device.node_name
    unmodelled = {
        "a device that several nodes can reach": not node,
        "a device with compatibilityGroups": any(each.compatibility_groups for each in device.consumes_counters or ()),
        _BINDING_CONDITIONS: device.binding_conditions,
        "a device that takes its node's resources": device.node_allocatable_resources
        or device.node_allocatable_resource_mappings,
        "a device with skipNodeOperations": spec.skip_node_operations,
    }
    return objects.SliceDevice(
        objects.DeviceId(driver, sys.intern(spec.pool.name), sys.intern(source.name)),
        objects.Traits(driver, attributes, capacity, bool(device.allow_multiple_allocations)),
        sys.intern(node) if node else None,
        tuple(map(_taint, device.taints or ())),
        _counters(device.consumes_counters),
        _first_used(unmodelled),
    )


def _first_used(features: dict[str, Any]) -> str:
    return next((text for text, used in features.items() if used), "")


def _attribute(name: str, source: _Attribute) -> objects.Attribute:
    values = {"int": source.integer, "bool": source.boolean, "string": source.string, "version": source.version}
    kind, value = next(((kind, value) for kind, value in values.items() if value is not None), ("", ""))
    return objects.Attribute(sys.intern(name), kind, sys.intern(value) if isinstance(value, str) else value)


def _capacity(source: _Capacity) -> objects.Capacity:
    policy = source.request_policy or _Policy()
    valid = policy.valid_range or _Range()
    default, *limits = (
        None if each is None else quantity.nanos(each) for each in (policy.default, valid.min, valid.max, valid.step)
    )
    values = tuple(map(quantity.nanos, policy.valid_values or ()))
    return objects.Capacity(quantity.nanos(source.value), default, values, *limits)


def _taint(source: _Taint) -> Taint:
    return Taint(source.key, source.value or "", source.effect)


class _TaintSelector(wire.Wire):
    driver: str | None = None
    pool: str | None = None
    device: str | None = None


class _TaintRuleSpec(wire.Wire):
    taint: _Taint
    device_selector: _TaintSelector | None = None


class TaintRule(wire.Wire):
    metadata: wire.Metadata
    spec: _TaintRuleSpec


def taint_rule(source: TaintRule) -> objects.DeviceTaintRule:
    chosen = source.spec.device_selector
    selects = None if chosen is None else (chosen.driver, chosen.pool, chosen.device)
    return objects.DeviceTaintRule(source.metadata.name, _taint(source.spec.taint), selects)


class _Expression(wire.Wire):
    expression: str


class _Selector(wire.Wire):
    cel: _Expression


class _ClassSpec(wire.Wire):
    selectors: list[_Selector] | None = None
    config: list[dict[str, Any]] | None = None
    extended_resource_name: str | None = None


class Class(wire.Wire):
    metadata: wire.Metadata
    spec: _ClassSpec | None = None


def device_class(source: Class) -> objects.DeviceClass:
    meta, spec = source.metadata, source.spec or _ClassSpec()
    config, created = msgspec.json.encode(spec.config or []), metadata.seconds(meta.creation_timestamp) or 0.0
    return objects.DeviceClass(
        meta.name, _expressions(spec.selectors), config, spec.extended_resource_name or "", created
    )


def _expressions(selectors: list[_Selector] | None) -> tuple[str, ...]:
    return tuple(sys.intern(each.cel.expression) for each in selectors or ())


class _ExactRequest(wire.Wire, kw_only=True):
    device_class_name: str | None = None
    selectors: list[_Selector] | None = None
    allocation_mode: str | None = None
    count: wire.Count | None = None
    admin_access: bool | None = None
    tolerations: list[wire.Toleration] | None = None
    capacity: wire.Requested | None = None
    derived_attributes: list[wire.Present] | None = None


class _Request(_ExactRequest):
    name: wire.Name
    exactly: _ExactRequest | None = None
    first_available: "list[_Request] | None" = None


class _Constraint(wire.Wire):
    requests: list[str] | None = None
    match_attribute: str | None = None


class _DeviceClaim(wire.Wire):
    requests: list[_Request] | None = None
    constraints: list[_Constraint] | None = None


class _ClaimSpec(wire.Wire):
    devices: _DeviceClaim | None = None


def _claim_spec(source: _ClaimSpec | None) -> objects.ClaimSpec:
    devices = (source and source.devices) or _DeviceClaim()
    constraints = devices.constraints or []
    options: list[dict[str, _ExactRequest]] = [
        {f"{each.name}/{sub.name}": sub for sub in each.first_available or ()} or {each.name: each.exactly or each}
        for each in devices.requests or ()
    ]
    exact = [each for option in options for each in option.values()]
    most = sum(max(each.count or 1 for each in option.values()) for option in options)
    unmodelled = {
        "a claim with a constraint other than matchAttribute": not all(each.match_attribute for each in constraints),
        "an unknown allocationMode": any(each.allocation_mode not in (None, "ExactCount", "All") for each in exact),
        "a claim with adminAccess": any(each.admin_access for each in exact),
        "a claim with derivedAttributes": any(each.derived_attributes for each in exact),
        "a request that names no DeviceClass": not all(each.device_class_name for each in exact),
        f"a claim for over {MOST_DEVICES} devices": most > MOST_DEVICES,
    }
    if feature := _first_used(unmodelled):
        return objects.ClaimSpec(unmodelled=feature)
    return objects.ClaimSpec(
        tuple(tuple(_request(*each, constraints) for each in option.items()) for option in options)
    )


def _request(name: str, source: _ExactRequest, constraints: list[_Constraint]) -> objects.ClaimRequest:
    capacity = quantity.exact((source.capacity or wire.Requested()).requests, f"request {name}: capacity.requests")
    tolerations = tuple(
        Toleration(each.key or "", each.operator or "Equal", each.value or "", each.effect or "")
        for each in source.tolerations or ()
    )
    selectors, device_class = _expressions(source.selectors), source.device_class_name or ""
    count = None if source.allocation_mode == "All" else source.count or 1
    matching = tuple(
        (position, each.match_attribute or "")
        for position, each in enumerate(constraints)
        if not each.requests or name in each.requests or name.partition("/")[0] in each.requests
    )
    return objects.ClaimRequest(name, device_class, count, selectors, share(capacity), tolerations, matching)


class _TemplateSpec(wire.Wire):
    spec: _ClaimSpec | None = None


class Template(wire.Wire):
    metadata: wire.Metadata
    spec: _TemplateSpec


def template(source: Template) -> objects.ResourceClaimTemplate:
    return objects.ResourceClaimTemplate(metadata.key(source.metadata), _claim_spec(source.spec.spec))


class _Result(wire.Wire):
    request: str
    driver: str
    pool: str
    device: str
    admin_access: bool | None = None
    share_id: str | None = msgspec.field(default=None, name="shareID")
    consumed_capacity: wire.Quantities = None
    binding_conditions: list[str] | None = None


class _Results(wire.Wire):
    results: list[_Result] | None = None


class _Allocation(wire.Wire):
    devices: _Results | None = None
    node_selector: wire.NodeSelector | None = None


class _Consumer(wire.Wire):
    uid: str = ""


class _ClaimStatus(wire.Wire):
    allocation: _Allocation | None = None
    reserved_for: list[_Consumer] | None = None


class _ClaimMetadata(wire.Metadata, kw_only=True):
    finalizers: list[str] | None = None


class Claim(wire.Wire):
    metadata: _ClaimMetadata
    spec: _ClaimSpec | None = None
    status: _ClaimStatus | None = None


def claim(source: Claim) -> objects.ResourceClaim:
    meta, status = source.metadata, source.status or _ClaimStatus()
    return objects.ResourceClaim(
        key=metadata.key(meta),
        spec=_claim_spec(source.spec),
        allocation=None if status.allocation is None else _allocation(status.allocation),
        reserved_for=tuple(each.uid for each in status.reserved_for or ()),
        owner=metadata.controller(meta),
        protected=objects.FINALIZER in (meta.finalizers or ()),
        extended=objects.EXTENDED_RESOURCE_CLAIM in (meta.annotations or ()),
        **metadata.version(meta),
    )


def _allocation(source: _Allocation) -> objects.AllocationResult:
    results = (source.devices and source.devices.results) or []
    devices = tuple(
        objects.AllocatedDevice(
            each.request,
            objects.DeviceId(each.driver, each.pool, each.device),
            share(quantity.exact(each.consumed_capacity, "consumedCapacity")) if each.share_id else None,
        )
        for each in results
        if not each.admin_access
    )
    unmodelled = _BINDING_CONDITIONS if any(each.binding_conditions for each in results) else ""
    return objects.AllocationResult(devices, metadata.node_selector(source.node_selector), unmodelled)
