from tools import crds


def test_the_committed_crds_are_those_of_the_models():
    committed = {path: path.read_text() for folder in crds.FOLDERS for path in folder.iterdir()}
    assert committed == crds.files(), "run `make manifests`"


def undescribed(schema, path):
    for name, field in schema.get("properties", {}).items():
        if not field.get("description"):
            yield f"{path}.{name}"
        yield from undescribed(field.get("items", field), f"{path}.{name}")


def test_every_field_has_a_description():
    for model in crds.COLUMNS:
        (version,) = crds.definition(model)["spec"]["versions"]
        fields = version["schema"]["openAPIV3Schema"]["properties"]
        assert [path for part in ("spec", "status") for path in undescribed(fields[part], part)] == []
