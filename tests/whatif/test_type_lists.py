import pytest

from stowplan.whatif.type_lists import read_instance_types
from stowplan_optimizer.errors import InputError

HEADER = "name,vcpu,memory_mib,usd_per_hour"
MIB = 2**20
# 4 cores and 16 GiB, less the usual reserve
ROOM = {"cpu": 3920, "memory": 13212 * MIB}


def read(tmp_path, data, notes=None):
    (path := tmp_path / "types.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_instance_types(path, [] if notes is None else notes)


@pytest.mark.parametrize(
    "data",
    [
        f"{HEADER}\nm,4,16384,0.192\nTotal,4,16384,0.192",
        "name,vcpu,memory_gib,price\nm,4.00E+00,1.60E+01,0.192\nGrand total:,,,0.192",
        f'{HEADER}\r\n"m", 4,"16,384","$0.192"\r\n,,,\r\n'.encode("utf-8-sig"),
        "sep=;\nPreise für März\n\nName;vCPU;Memory (MiB);Price\nm;4,0;16.384;0,192 €\n".encode("cp1252"),
        "Instance type\tvCPUs\tMemory\tHourly price\nm\t4\t16 GiB\t1.92E-01\n".encode("utf-16"),
        f"{HEADER},allocatable_cpu,gpus\nm,8,16384,0.192,3920m,\n{HEADER},allocatable_cpu,gpus\n",
        "Name,API Name,Instance Memory,vCPUs,Linux Reserved cost,On Demand\n"
        "M Large,m,16 GiB,4 vCPUs   for a 2h 24m burst,unavailable,$0.1920 hourly",
        "Instance type,vCPUs,Cores,Memory (GiB),GPUs,On-Demand Windows pricing,On-Demand Linux pricing\n"
        "m,4,2,16,-,0.376 USD per Hour,0.192 USD per Hour",
        "Machine type,CPUs,RAM,Linux On Demand cost\nm,4,16 GB,$140.16 monthly",
        "VM size,Number of cores,memory_gb,Price per month (USD)\nm,4,16,140.16",
        "SKU,vCPU(s),Memory in GB,Pay as you go\nm,4,16,$0.192/hour",
        'name,vcpu,memory,cost\nm,4,16Gi,"$1,681.92 annually"',
    ],
)
def test_a_list_as_it_is_downloaded_or_saved(tmp_path, data):
    (found,) = read(tmp_path, data)
    assert (found.name, found.price, found.allocatable) == ("m", pytest.approx(0.192), ROOM)


def test_decimal_points_in_the_prices_show_that_a_comma_groups_thousands(tmp_path):
    text = 'name,vcpu,allocatable_memory,price\nbig,128,"1,952 GiB",13.3\nsmall,1,1.500 GiB,0.01'
    assert [each.allocatable["memory"] // MIB for each in read(tmp_path, text)] == [1952 * 1024, 1536]


@pytest.mark.parametrize("price", ["unavailable", "-", "N/A", "", "0.0000000000"])
def test_a_row_with_no_price_is_left_out_with_a_note(tmp_path, price):
    found = read(tmp_path, f"{HEADER}\nm,4,16384,0.192\nm5.large,2,8192,{price}", notes := [])
    assert [each.name for each in found] == ["m"]
    assert notes == ["Left out 1 instance type with no price: m5.large."]


@pytest.mark.parametrize(
    ("name", "cell", "architecture"),
    [
        ("m", '"i386, x86_64"', "amd64"),
        ("m", "X64", "amd64"),
        ("m", "64-bit (Arm)", "arm64"),
        ("m", "AArch64", "arm64"),
        ("m", "x86_64_mac", "x86_64_mac"),
        ("m", "64-bit", ""),
        ("m7g.xlarge", "64-bit", "arm64"),
        ("m99gd.large", "32/64-bit", "arm64"),
        ("t2a-standard-4", "", "arm64"),
        ("d4ps-v5", "-", "arm64"),
    ],
)
def test_the_architecture_is_the_lists_or_else_the_catalogues(tmp_path, name, cell, architecture):
    assert read(tmp_path, f"{HEADER},arch\n{name},4,16384,0.2,{cell}")[0].architecture == architecture


def test_the_catalogue_fills_in_shapes_and_knows_which_gpus_are_nvidias(tmp_path):
    nvidia, amd = read(tmp_path, "Instance type,GPUs\ng5.xlarge,-\ng4ad.xlarge,1")
    assert nvidia.allocatable == {"cpu": 3920, "memory": 14162 * MIB, "pods": 58, "nvidia.com/gpu": 1}
    assert "nvidia.com/gpu" not in amd.allocatable


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,vcpu,memory_mib\nm,4,1024", "no column for the price; give one the header 'usd_per_hour'"),
        ("", "no column for the name"),
        (HEADER, "lists no instance type"),
        (f"{HEADER}\nm,4,1024,n/a", "lists no instance type with a price"),
        (f"{HEADER}\nm,4,1024,0,192", "line 2: has more cells than the header"),
        (f"{HEADER}\nm,4,1024,ask us", "line 2: price: 'ask us' is not a price"),
        (f"{HEADER}\nm,4,1024,-1", "line 2: price: '-1' is not a price"),
        (f"{HEADER}\nm,four,1024,1", "line 2: cpu: 'four' is not a quantity"),
        (f"{HEADER}\nm,4,,1", "line 2: memory: is empty"),
        (f"{HEADER}\nm,4,1024,1\nm,4,1024,2", "line 3: m is listed twice"),
        (f"{HEADER}\nm,4,1024,1\nn,4,1024,€2", "has prices in EUR and in USD"),
        ("name;vcpu;memory_gib;price\nm;4;1,024;1", "line 2: memory: '1,024' could be a fraction or thousands"),
        ("name;vcpu;memory;price\nm;4;1,952 GiB;0,15", "line 2: memory: '1,952' could be a fraction or thousands"),
        (f"{HEADER}\nm,4,#DIV/0!,1", "memory: '#DIV/0!' is not a quantity"),
        ("name,vcpu,memory,price\nm,4,16,1", "give its unit"),
        (HEADER + "\nm,4,1024,1" * 2001, "more than the limit of 2,000"),
    ],
    ids=lambda value: value[:60],
)
def test_a_bad_list_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
