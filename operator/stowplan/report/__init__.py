"""A plan as one web page that works offline."""

import base64
import hashlib
from importlib.resources import files
from string import Template

import msgspec

from stowplan.plan.plan import Plan
from stowplan.planning.settings import PlanSettings
from stowplan.report.facts import gather
from stowplan.whatif.what_if import WhatIfCluster

_SCRIPTS = ("drawing.js", "controls.js", "summary.js", "nodes.js", "steps.js", "charts.js", "page.js")


def render(cluster: WhatIfCluster, plan: Plan, settings: PlanSettings, now: float) -> str:
    """The page. What came from the cluster is in it only as JSON, which the script shows as text."""
    script, style = "".join(map(_asset, _SCRIPTS)), _asset("page.css")
    # With no "<", nothing in the data can end its element.
    facts = msgspec.json.encode(gather(cluster, plan, settings, now)).decode().replace("<", "\\u003c")
    policy = f"default-src 'none'; script-src {_fingerprint(script)}; style-src {_fingerprint(style)}"
    return Template(_asset("page.html")).substitute(policy=policy, style=style, facts=facts, script=script)


def _asset(name: str) -> str:
    return files(__name__).joinpath("assets", name).read_text(encoding="utf-8")


def _fingerprint(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
