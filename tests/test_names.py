"""A public class name means one thing in the whole product, so that a search for it finds one definition."""

import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGES = ("operator/stowplan", "optimizer/stowplan_optimizer")
# These mirror documents whose names are fixed elsewhere, such as Kubernetes' Pod or a problem file's Service.
WIRE_FORMATS = (
    "operator/stowplan/api",
    "operator/stowplan/extender/protocol.py",
    "operator/stowplan/model/parse",
    "operator/stowplan/simulation/scenario.py",
    "optimizer/stowplan_optimizer/problem.py",
)


def shared_names(root):
    """The files of each public class name that is defined more than once outside the wire formats."""
    files = defaultdict(list)
    for path in sorted(path for package in PACKAGES for path in (root / package).rglob("*.py")):
        relative = path.relative_to(root)
        if not any(relative.is_relative_to(wire_format) for wire_format in WIRE_FORMATS):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                    files[node.name].append(relative.as_posix())
    return {name: paths for name, paths in files.items() if len(paths) > 1}


def test_no_two_public_classes_share_a_name():
    assert [path for path in (*PACKAGES, *WIRE_FORMATS) if not (ROOT / path).exists()] == []
    assert shared_names(ROOT) == {}


def test_a_name_shared_by_the_two_packages_is_found(tmp_path):
    clashing = ["operator/stowplan/apis.py", "optimizer/stowplan_optimizer/search/state.py"]
    for name in (*clashing, "operator/stowplan/api/base.py"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("class State: ...\nclass _Private: ...\n")
    assert shared_names(tmp_path) == {"State": clashing}
