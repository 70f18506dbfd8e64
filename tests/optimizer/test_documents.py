import gzip
import io
import tarfile

import pytest

from stowplan_optimizer.documents import files, load_document
from stowplan_optimizer.errors import InputError

LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 20))
DEEP_BY_ALIAS = "a0: &a0 []\n" + "".join(f"a{n}: &a{n} [*a{n - 1}]\n" for n in range(1, 300))


def tar():
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.json"))
    return content.getvalue()


@pytest.fixture
def load(tmp_path):
    def load(data):
        (tmp_path / "file").write_bytes(data.encode() if isinstance(data, str) else data)
        return load_document(tmp_path / "file")

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"])
@pytest.mark.parametrize("text", ['{"né": [1, 2.5]}', "né:\r\n- 1\r\n- 2.5\r\n", "{né: [1, 2.5]}"])
def test_encodings(load, text, encoding):
    assert load(text.encode(encoding)) == load(gzip.compress(text.encode(encoding))) == {"né": [1, 2.5]}


def test_only_what_is_plainly_a_number_or_a_truth_value_stops_being_text(load):
    texts = ["no", "on", "007", "1:30", "2026-01-01", "1234e567", ".inf", "1_000"]
    assert load(f"[{', '.join(texts)}, '1', !!str 2, 1e3, -4, .5, True, ~]") == [
        *texts,
        "1",
        "2",
        1000,
        -4,
        0.5,
        True,
        None,
    ]
    assert load("1: a") == {"1": "a"}


def test_aliases_and_merges(load):
    found = load("items:\n- &small {cpu: 1, memory: 2}\n- {cpu: 4, <<: *small}\n- *small")
    assert found["items"] == [{"cpu": 1, "memory": 2}, {"cpu": 4, "memory": 2}, {"cpu": 1, "memory": 2}]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("# nothing", "is empty"),
        ("a: 1\n---\na: 2", "holds 2 documents"),
        ("a: 1\nb: 2\nb: 3", "line 3: the key 'b' appears twice"),
        ("a:\n\t- 1", "line 2: is not valid YAML"),
        ('{\n"a": ,\n"b": 1}', "line 2: is not valid JSON"),
        ('{"a": [1,\n2', "line 2: the JSON ends early"),
        ("a: &a [*a]", "the alias *a refers to nothing"),
        ("[a]: 1", "a key is not text"),
        (b"a: 1\nb: caf\xe9", "line 2: is not UTF-8"),
        ("a: 1".encode("utf-16")[:-1], "is damaged UTF-16"),
        (gzip.compress(b"a: 1", mtime=0)[:-6], "gzip data is damaged"),
        (tar(), "is a tar archive; unpack it first"),
        (LAUGHS, "aliases expand past the limit"),
        (DEEP_BY_ALIAS, "deeper than the limit"),
        ("- " * 100_000, "deeper than the limit"),
        ('{"a":' * 100_000, "nested too deeply"),
        ("[" * 100_000, "nested too deeply"),
    ],
)
def test_refusals_name_the_file_and_the_cause(load, tmp_path, data, message):
    with pytest.raises(InputError) as caught:
        load(data)
    assert str(caught.value).startswith(f"{tmp_path / 'file'}: ")
    assert message in str(caught.value)


def test_a_gzip_bomb_is_refused_long_before_its_end(load):
    with pytest.raises(InputError, match="unzips to more than the limit"):
        load(gzip.compress(b" " * 2**22) * 5000)


def test_the_size_limit_holds_before_and_after_unzipping(load, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 100)
    for data in (b"a" * 101, gzip.compress(b"a" * 101)):
        with pytest.raises(InputError, match="larger than the limit"):
            load(data)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="gone: cannot be read: no such file"):
        load_document(tmp_path / "gone")
