import json

import pytest
from click.testing import CliRunner

from stowplan.cli import main
from tests import builders as b


@pytest.fixture
def saved(tmp_path):
    """Writes objects, a document or text to a file, and returns its path."""

    def save(content, name=None):
        path = tmp_path / (name or f"{len(list(tmp_path.iterdir()))}.json")
        text = (
            content
            if isinstance(content, str)
            else json.dumps(b.dump(content) if isinstance(content, list) else content)
        )
        path.write_text(text)
        return str(path)

    return save


@pytest.fixture
def stowplan():
    """Runs a command, and returns its JSON, or for bad input its message. It is `--tight` unless `safe`."""

    def run(*arguments, status=0, text=False, safe=False):
        arguments += (
            () if safe or arguments[0] not in ("plan", "check", "explain") or "--tight" in arguments else ("--tight",)
        )
        result = CliRunner().invoke(main, [*arguments, *([] if text else ["-o", "json"])], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.stderr if status == 2 else result.stdout if text else json.loads(result.stdout)

    return run
