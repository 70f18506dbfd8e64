import gzip
import json

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks import bitbrains
from benchmarks.alibaba_cluster import cluster_dump
from benchmarks.papers import best_values, cases
from stowplan.cli import main


@pytest.fixture
def trace(tmp_path):
    tables = {
        "b_machine_resources_1.csv": "m_1,32,64,600,7,3,7\nm_2,92,288,1024,7,7,9\nm_3,32,64,600,7,3,7\n",
        "app_interference.csv": "app_a,app_b,0\napp_a,app_a,2\napp_b,app_b,0\n",
        "instance_deploy.csv": "i_1,app_a,m_1\ni_2,app_b,m_2\ni_3,app_c,\n",
    }
    for name, text in tables.items():
        (tmp_path / name).write_text(text)
    applications = b"app_a,1|2,4|5,60,0,0,1\napp_b,0.5|0.5,1|1,40,0,0,1\napp_c,1|1,1|1,40,0,0,1\n"
    (tmp_path / "app_resources.csv.gz").write_bytes(gzip.compress(applications))
    return tmp_path


def by_name(dump):
    return {item["metadata"]["name"]: item for item in dump["items"]}


def test_a_pod_requests_the_mean_of_its_curves(trace):
    [container] = by_name(cluster_dump(trace))["i-1"]["spec"]["containers"]
    assert container["resources"]["requests"] == {"cpu": "1500m", "memory": "4608Mi", "ephemeral-storage": "60Gi"}


def test_the_plan_of_the_dump_keeps_apart_only_the_applications_with_a_limit_of_zero(trace):
    dump = cluster_dump(trace)
    affinity = by_name(dump)["i-1"]["spec"]["affinity"]["podAntiAffinity"]
    [term] = affinity["requiredDuringSchedulingIgnoredDuringExecution"]
    assert term["labelSelector"]["matchExpressions"][0]["values"] == ["app-b"]
    plan = json.loads(CliRunner().invoke(main, ["plan", "-", "--tight", "-o", "json"], input=json.dumps(dump)).stdout)
    assert plan["cost"]["before"] == pytest.approx(1.216 + 3.912)
    assert plan["cost"]["after"] == pytest.approx(2 * 1.216)
    assert [step["pod"] for step in plan["steps"] if step["action"] == "bind"] == ["default/i-3"]


def test_a_sample_has_only_nodes_in_use_with_their_own_pods(trace):
    samples = {tuple(by_name(cluster_dump(trace, nodes=1, seed=seed))) for seed in range(10)}
    assert samples == {("m-1", "i-1"), ("m-2", "i-2")}


def test_a_missing_table_is_named(trace):
    (trace / "instance_deploy.csv").unlink()
    with pytest.raises(SystemExit, match="instance_deploy"):
        cluster_dump(trace)


def test_the_cpu_table_has_millicores_and_gaps_and_leaves_out_unusable_vms(tmp_path):
    every = range(-1, bitbrains.SAMPLES + 1)
    vms = {
        10: [(at, 2, 12.5) for at in every if at != 1],
        2: [(at, 1, 50) for at in every],
        3: [(at, 1, 50) for at in every[::2]],
        4: [(at, 1 + (at > 9), 50) for at in every],
        5: [(at, 1, 0) for at in every],
    }
    for number, samples in vms.items():
        lines = (f"{bitbrains.START + 300 * at + 7};\t{cores};\t0;\t0;\t{used}\n" for at, cores, used in samples)
        (tmp_path / f"{number}.csv").write_text("header\n" + "".join(lines))
    bitbrains.write_table(tmp_path, tmp_path / "out")
    table = np.genfromtxt(tmp_path / "out" / bitbrains.TABLE, delimiter=",", names=True)
    assert (table.dtype.names, len(table)) == (("timestamp", "vm2", "vm10"), bitbrains.SAMPLES)
    np.testing.assert_equal(table["vm10"][:3], [250, np.nan, 250])


def test_an_instance_is_compared_with_its_optimum_or_else_with_the_best_heuristic(tmp_path):
    header = "instance_name\tLB\tOPT\tbest_overall\n"
    files = {
        "bin-packing/Bounds.txt": "a\t7\t7\r\nunused\t3\t4\r\n",
        "bin-packing/hard28/a.txt": "",
        "vector/Panigrahy_summary_known.csv": header + "b\t4\t5\t6\n",
        "vector/panigrahy/b.vbp": "",
        "vector/New_summary_known.csv": header + "b\t8\t-1\t9\n",
        "vector/new/class1/b.vbp": "",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    best_values.write_tables(tmp_path)
    costs = {case.name: -case.reference for case in cases.bpplib(tmp_path, 0) + cases.vector(tmp_path, 0)}
    assert costs == {"hard28/a.txt": 7, "panigrahy/b.vbp": 5, "new/class1/b.vbp": 9}
