"""Reading DRA's objects, and evaluating their selectors."""

import sys

import pytest

from stowplan.model.dra import cel
from stowplan.model.parse import parse_object
from stowplan_optimizer.errors import InputError
from tests import dra

GI = 2**30 * 10**9
MEMORY = f"device.capacity['{dra.DRIVER}'].memory"
ATTRIBUTES = {"product": "NVIDIA H100", "index": 3, "mig": True, "driver": {"version": "550.54.15-rc.1"}}


def published(**options):
    return parse_object(dra.gpus("n1", 1, **options)).devices[0]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (f"device.driver == '{dra.DRIVER}' && !device.allowMultipleAllocations", True),
        (f"{dra.attribute('product')}.lowerAscii().matches('^.*h100.*$')", True),
        (f"{dra.attribute('index')} in [1, 2]", False),
        (f"cel.bind(gpu, device.attributes['{dra.DRIVER}'], gpu.mig && gpu.index == 3)", True),
        (f"device.attributes['{dra.DRIVER}'].exists(name, name == 'mig')", True),
        (f"device.attributes['{dra.DRIVER}'].size() == 4", True),
        (f"device.attributes['{dra.DRIVER}'].?profile.orValue('none') == 'none'", True),
        ("has(device.attributes['other.example.com'].index)", False),
        ("'other.example.com' in device.attributes && device.attributes['other.example.com'].index == 1", False),
        ("device.attributes['resource.kubernetes.io'].pcieRoot == 'pci0'", True),
        (f"{MEMORY}.compareTo(quantity('80Gi')) >= 0", True),
        (f"{MEMORY} == quantity('81920Mi')", True),
        (f"{MEMORY}.isLessThan(quantity('85G'))", False),
        (f"{MEMORY}.sub(quantity('79Gi')).add(1).asInteger() == 1073741825", True),
        (f"{dra.attribute('driver')}.isGreaterThan(semver('550.9.0'))", True),
        (f"{dra.attribute('driver')}.isLessThan(semver('550.54.15'))", True),
        (f"{dra.attribute('driver')}.major() == 550", True),
    ],
)
def test_a_selector_means_what_it_does_in_kubernetes(expression, expected):
    device = published(attributes=ATTRIBUTES | {"resource.kubernetes.io/pcieRoot": "pci0"})
    assert cel.selects(expression, device.traits) is expected


@pytest.mark.parametrize(
    "expression",
    [
        f"{dra.attribute('absent')} == 1",
        f"{dra.attribute('index')}",
        f"{MEMORY}.isLessThan(semver('1.0.0'))",
        f"{MEMORY}.isLessThan(quantity('plenty'))",
        "sets.contains([1], [1])",
        "(" * 5000,
    ],
    ids=lambda text: text[-30:],
)
def test_a_selector_that_cannot_be_evaluated_is_neither_true_nor_false(expression):
    with pytest.raises(cel.SelectorError, match="a CEL selector that"):
        cel.selects(expression, published(attributes=ATTRIBUTES).traits)


def test_without_the_library_the_reason_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cel_expr_python", None)
    monkeypatch.setattr(cel, "_environment", cel._environment.__wrapped__)
    with pytest.raises(cel.SelectorError, match=r"install stowplan\[dra\]"):
        cel.selects("device.driver == 'never evaluated before'", published().traits)


@pytest.mark.parametrize(
    ("policy", "asked", "consumed"),
    [
        (None, None, 80),
        (None, 7, 7),
        ({"default": "10Gi", "validValues": ["10Gi", "40Gi"]}, None, 10),
        ({"default": "10Gi", "validValues": ["10Gi", "40Gi"]}, 11, 40),
        ({"default": "10Gi", "validValues": ["10Gi", "40Gi"]}, 41, None),
        ({"default": "5Gi", "validRange": {"min": "5Gi", "step": "4Gi", "max": "13Gi"}}, 1, 5),
        ({"default": "5Gi", "validRange": {"min": "5Gi", "step": "4Gi", "max": "13Gi"}}, 10, 13),
        ({"default": "5Gi", "validRange": {"min": "5Gi", "step": "4Gi", "max": "13Gi"}}, 14, None),
    ],
)
def test_a_share_is_rounded_up_as_the_devices_policy_says(policy, asked, consumed):
    capacity = published(shared=True, policy=policy).traits.capacity["memory"]
    assert capacity.consumed_by(asked and asked * GI) == (consumed and consumed * GI)


def test_the_nesting_of_v1beta1_reads_the_same():
    old_claim, old_slice = dra.claim("c"), dra.resource_slice("n1", [{"name": "gpu-0", "basic": dra.device("gpu-0")}])
    old_claim["spec"]["devices"]["requests"] = [{"name": "gpu", "deviceClassName": "gpu"}]
    assert parse_object(old_claim) == parse_object(dra.claim("c"))
    assert parse_object(old_slice) == parse_object(dra.gpus("n1", 1))


def test_a_bad_quantity_names_its_slice_and_device():
    with pytest.raises(InputError, match="ResourceSlice n1: the capacity of device gpu-0: '80 GB' is not a quantity"):
        published(memory="80 GB")
