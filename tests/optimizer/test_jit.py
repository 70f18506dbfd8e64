import os
import subprocess
import sys

KERNEL = """
import time

from helper import step
from stowplan_optimizer import jit

@jit.kernel
def advance(number):
    return number + step()


print(advance(1), time.monotonic() - jit.clock() > 0)
"""
HELPER = """
from stowplan_optimizer import jit

@jit.inner
def step():
    return {}
"""


def run(folder, step, cache):
    folder.mkdir(exist_ok=True)
    (folder / "main.py").write_text(KERNEL)
    (folder / "helper.py").write_text(HELPER.format(step))
    environment = os.environ | {"STOWPLAN_CACHE_DIR": str(cache)}
    done = subprocess.run([sys.executable, "-B", folder / "main.py"], env=environment, capture_output=True, text=True)
    return done.stdout.strip(), done.stderr


def test_compiled_code_follows_content_not_place(tmp_path):
    cache = tmp_path / "cache"
    output, notice = run(tmp_path / "one", 1, cache)
    assert output == "2 True"  # The clock stood still for a while.
    assert notice.count("compiling") == 1
    assert run(tmp_path / "elsewhere", 1, cache) == ("2 False", "")
    assert run(tmp_path / "one", 5, cache)[0] == "6 True"


def test_a_cache_that_cannot_be_written_is_reported_and_done_without(tmp_path):
    (tmp_path / "file").touch()
    output, notice = run(tmp_path / "one", 1, tmp_path / "file" / "cache")
    assert output == "2 True"
    assert "set STOWPLAN_CACHE_DIR" in notice
