"""The public surface of the present code, as one fact a line. A release's facts must all stay true.

To pin a release, check it out, copy the newest folder beside this file to one named after the release, add the new
fields to its `files/`, and run `python -m tests.compatibility.surface NAME`. Never edit an earlier release's folder.

A line `PARENT requires NAME` is the one kind that may go, and that may not be added to a PARENT that was released.
"""

import ast
import dataclasses
import functools
import inspect
import json
import re
import sys
from pathlib import Path

import click
import yaml
from click.testing import CliRunner
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

import stowplan
import stowplan_optimizer
from stowplan.api import ElasticService, PlacementPolicy
from stowplan.cli import main
from stowplan.migration.availability import Account
from stowplan.migration.metrics import MigrationMetrics
from tests.compatibility import servers

HERE = Path(__file__).parent
CHART = HERE.parents[1] / "helm" / "stowplan"
REQUIRES = " requires "

# Spelt out, so that the plans hold every kind of step whatever the defaults become.
SEARCH = ("--tight", "--iterations", "20", "--move-cost", "0.01", "--max-moves", "100")
# Their keys are names from the input.
_MAPS = {"unplaced", "kept", "newNodes", "assignment", "capacity", "size", "wave", "labels", "perHost", "limits"}
_JSON_TYPES = {dict: "object", list: "array", str: "string", bool: "boolean", int: "number", float: "number"}
_LABELS_WITH_FIXED_VALUES = {"action", "cycle", "phase", "result", "verb"}
# The first exists only inside a simulation, and the second is never written.
_PRIVATE_MARKS = {"stowplan.dev/pool", "stowplan.dev/kopf"}


def load(path):
    return yaml.safe_load(path.read_text())


def run(*arguments, status=0):
    result = CliRunner().invoke(main, [*map(str, arguments), "-o", "json"], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout)


def what_ifs(files):
    return "--instance-types", files / "instance_types.csv", "--without-node", "n2", "--scale", "web=3"


def crd_versions():
    for crd in map(load, sorted((CHART / "crds").glob("*.yaml"))):
        yield from ((crd["spec"], version) for version in crd["spec"]["versions"] if version["served"])


def commands(files):
    def walk(path, command, parent=None):
        context = click.Context(command, parent, **command.context_settings)
        yield path
        position = 0
        for parameter in command.get_params(context):
            if isinstance(parameter, click.Argument):  # Users know it by its place, not by its name.
                position += 1
                names = [f"<{position}>"]
            else:
                names = parameter.opts + parameter.secondary_opts
            for name in names:
                yield f"{path} {name}{' (switch)' if getattr(parameter, 'is_flag', False) else ''}"
                yield from (f"{path} {name} = {choice}" for choice in getattr(parameter.type, "choices", ()))
                if parameter.multiple or parameter.nargs == -1:
                    yield f"{path} {name} repeats"
                if parameter.required:
                    yield f"{path}{REQUIRES}{name}"
        if isinstance(command, click.Group):
            for name in command.list_commands(context):
                yield from walk(f"{path} {name}", command.get_command(context, name), context)

    yield from walk("stowplan", main)
    yield from (f"stowplan solve --method = {method['name']}" for method in run("methods")["methods"])


def _shape(path, value, is_map=False):
    yield f"{path}: {_JSON_TYPES.get(type(value), 'null')}"
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _shape(f"{path}.{'*' if is_map else key}", each, key in _MAPS)
    elif isinstance(value, list):
        for each in value:
            yield from _shape(f"{path}[{each.get('action', '') if isinstance(each, dict) else ''}]", each)


def outputs(files):
    cluster = files / "cluster.yaml"
    with servers.api_server(load(files / "migrationplan.yaml")) as kubeconfig:
        yield from _shape("approve", run("approve", "--kubeconfig", kubeconfig))
    for arguments in ([cluster], [cluster, *what_ifs(files)], [files / "day_curves.yaml"], [files / "full.yaml"]):
        yield from _shape("plan", run("plan", *arguments, *SEARCH))
    yield from _shape("check", run("check", files / "plan.json", cluster))
    yield from _shape("check", run("check", files / "plan.json", files / "full.yaml", status=3))
    for kind, name, dump in (("pod", "huge", cluster), ("node", "n3", cluster), ("service", "day", "day_curves.yaml")):
        yield from _shape(f"explain {kind}", run("explain", kind, name, files / dump))
    yield from _shape("solve", run("solve", files / "problem.yaml", "--iterations", "20"))
    yield from _shape("simulate", run("simulate", files / "scenario.yaml", "--iterations", "1"))
    yield from _shape("methods", run("methods"))
    for kind, *flags in (
        ("elastic", "--hosts", "10", "--alpha", "0.1"),
        ("partition", "--items", "50"),
        ("periodic", "--jobs", "5"),
        ("temporal", "--jobs", "5"),
        ("vector", "--items", "5"),
    ):
        yield from _shape(f"generate {kind}", run("generate", kind, *flags))


def _resolved(schema, root):
    return functools.reduce(dict.get, schema["$ref"].split("/")[1:], root) if "$ref" in schema else schema


def _fields(path, schema, root):
    schema = _resolved(schema, root)
    yield path
    if "type" in schema:
        yield f"{path}: {schema['type']}"
    if schema.get("x-kubernetes-int-or-string"):
        yield f"{path}: int-or-string"
    yield from (f"{path} = {value}" for value in schema.get("enum", [schema["const"]] if "const" in schema else []))
    yield from (f"{path}{REQUIRES}{name}" for name in schema.get("required", ()))
    for branch in schema.get("anyOf", []) + schema.get("oneOf", []):
        yield from _fields(path, branch, root)
    for name, each in schema.get("properties", {}).items():
        yield from _fields(f"{path}.{name}", each, root)
    for key, step in (("items", "[]"), ("additionalProperties", ".*")):
        if isinstance(schema.get(key), dict):
            yield from _fields(path + step, schema[key], root)


def crds(files):
    for spec, version in crd_versions():
        names, schema = spec["names"], version["schema"]["openAPIV3Schema"]
        path = f"{names['kind']}/{version['name']}"
        called = [names["plural"], names["singular"], *names.get("shortNames", ()), *names.get("categories", ())]
        yield from (f"{path} is called {name}.{spec['group']}" for name in called)
        yield from (f"{path} has the subresource {name}" for name in version.get("subresources", ()))
        yield f"{path} is {spec['scope']}"
        yield from _fields(path, schema, schema)


def chart(files):
    root = json.loads((CHART / "values.schema.json").read_text())

    def defaults(path, values, schema):
        # Below the schema's own properties, such as in labels, a key is a default and not a name.
        properties = _resolved(schema, root).get("properties", {})
        for key in values.keys() & properties.keys():
            yield f"{path}.{key} has a default"
            if isinstance(values[key], dict):
                yield from defaults(f"{path}.{key}", values[key], properties[key])

    yield from _fields("values", root, root)
    yield from defaults("values", load(CHART / "values.yaml"), root)


def _parameters(path, function):
    yield path
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY):
            yield f"{path}({each.name}=)"
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.POSITIONAL_ONLY):
            yield f"{path}({each.name} at {position})"
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{path}{REQUIRES}{each.name}"


def library(files):
    for name in stowplan_optimizer.__all__:
        export = getattr(stowplan_optimizer, name)
        yield name
        if not inspect.isclass(export):
            yield from _parameters(name, export)
            continue
        if issubclass(export, Exception):
            yield from (f"{name} is a {base.__name__}" for base in export.__mro__[1:-3])
        elif dataclasses.is_dataclass(export):
            yield from _parameters(name, export)
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(export))
        else:
            for title, by_alias in ((f"{name} file", True), (name, False)):
                schema = export.model_json_schema(by_alias=by_alias)
                # The types are the same under both spellings.
                yield from (line for line in _fields(title, schema, schema) if by_alias or ": " not in line)
        for member in vars(export):
            if not member.startswith(("_", "model_")):
                value, path = getattr(export, member), f"{name}.{member}"
                yield from _parameters(path, value) if callable(value) else [path]


def routes(files):
    return servers.ask_operator()[0]


def metrics(files):
    # Only a leader exports these, and without an API server there is none.
    service = ElasticService.parse(load(files / "elasticservice.yaml"))
    tier = PlacementPolicy.parse(load(files / "placementpolicy.yaml")).spec.tiers[0]
    of_leader = MigrationMetrics({service.key: Account(service, tier, service.status.sla)})
    for family in text_string_to_metric_families(servers.ask_operator()[1] + generate_latest(of_leader).decode()):
        for sample in family.samples:
            if sample.name.startswith("stowplan_") and not sample.name.endswith("_created"):
                yield f"{sample.name}: {family.type}"
                for label, value in sample.labels.items():
                    yield f"{sample.name}{{{label}{f'={value}' if label in _LABELS_WITH_FIXED_VALUES else ''}}}"


def marks(files):
    """Most are written only on a live cluster, so they are looked for as whole string literals, in any module."""
    for path in Path(stowplan.__file__).parent.rglob("*.py"):
        if "stowplan.dev/" in (source := path.read_text()):
            texts = {node.value for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Constant)}
            names = (text for text in texts - _PRIVATE_MARKS if isinstance(text, str))
            yield from (name for name in names if re.fullmatch(r"stowplan\.dev/(?!v\d)[-a-z0-9]+", name))


PARTS = {part.__name__: part for part in (chart, commands, crds, library, marks, metrics, outputs, routes)}


def record(release):
    files = release / "files"
    for name, arguments in (
        ("plan.json", ["plan", files / "cluster.yaml", *SEARCH]),
        ("what_if_plan.json", ["plan", files / "cluster.yaml", *what_ifs(files), *SEARCH]),
        ("solution.json", ["solve", files / "problem.yaml", "--iterations", "20"]),
    ):
        (files / name).write_text(json.dumps(run(*arguments)) + "\n")
    for name, part in PARTS.items():
        lines = set(part(files))
        lines -= {line.partition(": ")[0] for line in lines if ": " in line}  # A path's type implies the path.
        (release / "surface" / f"{name}.txt").write_text("".join(f"{line}\n" for line in sorted(lines)))


if __name__ == "__main__":
    record(HERE / sys.argv[1])
