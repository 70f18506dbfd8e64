import gzip
import io
import random

import pytest

from stowplan_optimizer.errors import InputError
from stowplan_optimizer.formats import problem_text, read_problem
from tests.optimizer.random_problems import random_problem

BPPLIB = "3\n100\n60\n45\n40\n"
CUTTING_STOCK = "2\n100\n60 2\n40 3\n"
VBP = "2\n10 20\n2\n3 0 1\n4 15 2\n"
CAPRARA_TOTH = "    2\n  1000  900\n     1   165   125\n     2   315   355\n"
TEMPORAL = "2\t100\t0\t0\n0\t2\t25\t64\n1\t25\t48\t74\n"
YAML = "hosts: [{name: a, capacity: {cpu: 4}}]\nservices:\n- {name: s, items: [{name: i, size: {cpu: 1}}]}\n"
JSON = '{"hosts": [{"name": "a", "capacity": {"cpu": 4}}], "services": [{"name": "s", "items": [{"name": "i"}]}]}'
SAMPLES = [BPPLIB, CUTTING_STOCK, VBP, CAPRARA_TOTH, TEMPORAL, YAML, JSON]


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "input"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_problem(path)

    return read


@pytest.mark.parametrize(
    ("text", "capacity", "items"),
    [
        (BPPLIB, [100], [([60], 1), ([45], 1), ([40], 1)]),
        ("3 100 60 45\n40", [100], [([60], 1), ([45], 1), ([40], 1)]),
        ("# by hand\n1\n100.0\n36.6  # alone\n", [100], [([36.6], 1)]),
        (CUTTING_STOCK, [100], [([60], 2), ([40], 3)]),
        ("1\n100\n60 2\n", [100], [([60], 2)]),
        (VBP, [10, 20], [([3, 0], 1), ([4, 15], 2)]),
        (VBP.replace("\n", " "), [10, 20], [([3, 0], 1), ([4, 15], 2)]),
        ("1\n10\n2\n3 1\n4 2\n", [10], [([3], 1), ([4], 2)]),
        ("2\n10 20\n2\n3 0 0\n4 15 2\n", [10, 20], [([4, 15], 2)]),
        (CAPRARA_TOTH, [1000, 900], [([165, 125], 1), ([315, 355], 1)]),
        ("0\n100\n", [100], []),
    ],
)
def test_tables_are_told_apart_by_their_shape(read, text, capacity, items):
    problem = read(text)
    [host] = problem.hosts
    assert (list(host.capacity.values()), host.cost, host.count) == (capacity, 1, "unlimited")
    assert [(list(item.size.values()), item.count) for _, _, item in problem.items()] == items


def test_temporal_files_have_lifetimes_and_fire_ups(read):
    problem = read(TEMPORAL)
    jobs = {key: (item.lifetime, item.size) for key, _, item in problem.items()}
    assert jobs == {"job-0/main": ((2, 25), {"r1": 64}), "job-1/main": ((25, 48), {"r1": 74})}
    assert (problem.fire_up_cost, problem.hosts[0].capacity) == (1, {"r1": 100})


@pytest.mark.parametrize("text", SAMPLES)
def test_files_read_the_same_however_they_are_saved(read, monkeypatch, text):
    windows = text.replace("\n", "\r\n")
    for saved in (windows.encode("utf-16"), windows.encode("utf-8-sig"), gzip.compress(text.encode()), f"\n{text}\n\n"):
        assert read(saved) == read(text)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert read_problem("-") == read(text)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("", "is empty"),
        ("4\n100\n60\n45\n40\n", r"line 1: announces 4 item\(s\), but 3 follow"),
        ("3\n100\n60\n45 2\n40\n", "line 4: expected one size, but found 2"),
        ("2\n100\n60,5\n40,5\n", "line 3: '60,5' is not a number; .* decimals with a point"),
        ("2\n100\n60\nnan\n", "line 4: 'nan' is not a number"),
        ("2\n100\n60\n1e999\n", "line 4: 1e999 is not between 0"),
        ("2\n10 20\n2\n3 -1 1\n4 15 2\n", "line 4: -1 is not between 0"),
        ("2\n10 20\n2\n3 1 1.5\n4 15 2\n", "line 4: the count of copies should be a whole number"),
        ("2\n10 20\n2\n3 1 1\n4 15\n", r"line 5: expected 2 size\(s\) and a count"),
        (TEMPORAL.replace("48", "25"), r"line 3: the end \(25\) must come after the start"),
        (TEMPORAL.replace("\n1\t", "\n0\t"), "line 3: the index 0 is used twice"),
        (f"Instance one\n{BPPLIB}", "line 1: 'Instance' is not a number"),
        ("7 8 9\n", "line 1: these numbers do not begin"),
        ("some words\n", "is neither a problem file"),
        ("apiVersion: v1\nkind: List\n", "holds Kubernetes objects, which are for `stowplan plan`"),
        (f"{YAML}---\n{YAML}", "holds 2 documents"),
        (YAML.replace("cpu: 1", "cpu: -1"), r"services\[s\].items\[i\].size.cpu: should be greater"),
    ],
)
def test_faults_name_the_file_and_the_place(read, text, fault):
    with pytest.raises(InputError, match=f"input: {fault}"):
        read(text)


@pytest.mark.parametrize("form", ["json", "yaml"])
def test_what_is_written_reads_back(read, form):
    for problem in map(random_problem, range(30)):
        assert read(problem_text(problem, form)) == problem


def test_damaged_files_are_read_or_refused_in_one_line(read):
    rng = random.Random(0)
    pieces = [*'0123456789 \n\t-.e#:,{}[]"\0', "1e308", "99999999999999999999", "\u0663", "null", ""]
    faults = []
    for _ in range(1500):
        letters = list(rng.choice(SAMPLES))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(letters))
            letters[at : at + rng.randint(0, 3)] = [rng.choice(pieces)]
        try:
            read("".join(letters))
        except InputError as error:
            faults.append(str(error))
    assert 500 < len(faults) < 1500
    assert all("input: " in fault and "\n" not in fault for fault in faults)
