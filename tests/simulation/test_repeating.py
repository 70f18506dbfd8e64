"""A simulation does not depend on the order of sets, which differs from process to process."""

import json
import os
import subprocess
import sys
from pathlib import Path

import yaml

DAY = Path(__file__).parents[2] / "examples" / "shop_day.yaml"


def test_two_processes_with_different_hash_seeds_print_the_same(tmp_path):
    evening = yaml.safe_load(DAY.read_text()) | {"start": "2026-01-05T19:00:00Z", "duration": "4h"}
    evening["failures"], evening["policy"]["migration"]["interval"] = [{"at": "20m"}], "50m"
    (path := tmp_path / "evening.yaml").write_text(yaml.safe_dump(evening))
    command = [sys.executable, "-c", "from stowplan.cli import main; main()", "simulate", path, "-o", "json"]
    runs = [
        subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12"
    ]
    first, second = (json.loads(run.communicate()[0]) for run in runs)
    assert first == second
    assert first["schedulers"]["stowplan"]["moves"] > 0
