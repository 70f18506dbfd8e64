"""Times `stowplan plan --rightsize` against a real Prometheus that holds two weeks of many workloads' history."""

import contextlib
import json
import os
import pty
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np

from benchmarks import publish
from tests import builders as b
from tests.e2e.harness.processes import Process, free_port, http_get
from tests.measured import replica

DAY, SCRAPE, BLOCK = 86_400, 60, 54 * 3600  # Prometheus's own blocks grow to this length.
DAYS, REPLICAS, PODS_A_NODE = 14, 2, 12


def pods_of(workload, generation=0):
    numbers = range(generation * REPLICAS, (generation + 1) * REPLICAS)
    nodes = (f"n{(workload + 7 * each) % 10**6 // (PODS_A_NODE // REPLICAS)}" for each in range(REPLICAS))
    options = {"namespace": f"team{workload % 20}"}
    return [
        replica(f"app{workload}", node, 1, "2Gi", number=n, **options) for n, node in zip(numbers, nodes, strict=True)
    ]


def write_block(file, workloads, generation, times):
    """Every other workload follows the time of day. All are rolled out anew for each block."""
    endings = [f" {each}\n" for each in times.tolist()]
    for workload in range(workloads):
        draw = np.random.default_rng(workload)
        level, peak, size = draw.lognormal(-1.5, 0.8), draw.uniform(0, DAY), draw.uniform(2e8, 1.5e9)
        wave = 1 + workload % 2 * 0.8 * np.cos(2 * np.pi * (times - peak) / DAY)
        for pod in pods_of(workload, generation):
            cpu = np.cumsum(SCRAPE * level * wave * draw.lognormal(0, 0.3, len(times))).round(2)
            memory = (size * draw.uniform(0.9, 1, len(times))).astype(int)
            labels = '{{namespace="{namespace}",pod="{name}",container="app"}}'.format_map(pod["metadata"])
            for name, values in (("cpu_usage_seconds_total", cpu), ("memory_working_set_bytes", memory)):
                start = f"container_{name}{labels} "
                file.write("".join([f"{start}{it}{end}" for it, end in zip(values.tolist(), endings, strict=True)]))
    file.write("# EOF\n")


def fill(folder, workloads):
    now = int(time.time())
    times = np.arange(now - DAYS * DAY, now, SCRAPE)
    for generation, block in enumerate(np.unique(times // BLOCK)[::-1]):
        with (folder / "block").open("w") as file:
            write_block(file, workloads, generation, times[times // BLOCK == block])
        command = "promtool tsdb create-blocks-from openmetrics --max-block-duration=54h block data"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    (folder / "block").unlink()
    pods = [pod for workload in range(workloads) for pod in pods_of(workload)]
    nodes = [b.node(name, 16, "64Gi") for name in sorted({pod["spec"]["nodeName"] for pod in pods})]
    (folder / "config").write_text("{}")
    (folder / "dump.json").write_text(json.dumps(b.dump(nodes, pods)))


def plan_on_a_terminal(folder, url):
    """The plan, the seconds that it took, and the progress lines about Prometheus."""
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "stowplan", "plan", folder / "dump.json", "--rightsize", "--prometheus-url", url]
    shown, began = b"", time.monotonic()
    with tempfile.TemporaryFile() as output, subprocess.Popen([*command, "-ojson"], stdout=output, stderr=terminal):
        os.close(terminal)
        with contextlib.suppress(OSError):  # A terminal that is closed gives an error, and no end of file.
            while chunk := os.read(reader, 4096):
                shown += chunk
        output.seek(0)
        return json.load(output), time.monotonic() - began, re.findall(rb"(\d+) s  reading use", shown)


def children_cpu():
    """The seconds used by the child processes that have ended."""
    times = os.times()
    return times.children_user + times.children_system


@click.command(help=__doc__)
@click.option("--workloads", default=500)
@click.option("--keep", type=click.Path(path_type=Path), help="A folder that keeps the history for another run.")
@click.option("--publish", "write", is_flag=True)
def main(workloads, keep, write):
    with tempfile.TemporaryDirectory() as temporary:
        folder, address = keep or Path(temporary), f"127.0.0.1:{free_port()}"
        folder.mkdir(exist_ok=True)
        if not (folder / "dump.json").exists():
            fill(folder, workloads)
        flags = [f"--config.file={folder}/config", f"--storage.tsdb.path={folder}/data"]
        server = Process(["prometheus", *flags, f"--web.listen-address={address}"], folder / "prometheus.log")
        try:
            server.wait_until(lambda: http_get(f"http://{address}/-/ready"))
            began = children_cpu()
            plan, seconds, progress = plan_on_a_terminal(folder, f"http://{address}")
            planning = children_cpu() - began
        finally:
            server.kill()
    serving = children_cpu() - began - planning
    pods, nodes = plan["use"]["sources"]["Prometheus"], plan["nodes"]
    text = (
        f"A real Prometheus with its default limits holds {DAYS} days of made-up CPU and memory use for {workloads:,} "
        f"Deployments of {REPLICAS} pods, scraped every {SCRAPE} s and rolled out every {BLOCK // 3600} hours. "
        f"`stowplan plan --rightsize` runs on the same machine, and printed its plan after **{seconds:.0f} s**, of "
        f"which its progress line was on reading for {int(progress[-1])} s. It used {planning:.0f} s of CPU time, and "
        f"Prometheus {serving:.0f} s. It had the use of {pods:,} pods, recommended requests for "
        f"{len(plan['requests']):,} workloads, and went from {nodes['before']} nodes to {nodes['after']}."
    )
    publish.report("Two weeks from Prometheus", text, command="python -m benchmarks.long_history", publish=write)


if __name__ == "__main__":
    main()
