import json
import random

import msgspec
import pytest

from stowplan.extender.names import read_names

NAMES = ["n1", "n10", "a.b-c", "", " ", ",", ", ", "[", "]", "{", '"', 'n1","n10', "\\", "é"]
OTHERS = [None, True, 1, [], ["n1"], {}, {"n1": "n10"}]


def read(value, separators=(",", ":"), **style):
    return read_names(msgspec.Raw(json.dumps(value, separators=separators, **style).encode()))


def test_names_read_as_a_json_parser_reads_them():
    chance = random.Random(0)
    for _ in range(2000):
        names = chance.choices(NAMES[: chance.choice([3, 7, 10, len(NAMES)])], k=chance.randrange(5))
        found = read(names, **chance.choice([{}, {"separators": None}, {"indent": 1}, {"ensure_ascii": False}]))
        assert (list(found), len(found)) == (names, len(names))
        assert [name in found for name in NAMES] == [name in names for name in NAMES], names


def test_an_escaped_name_is_found():
    assert "n1" in read_names(msgspec.Raw(rb'["n\u0031"]'))


def test_null_offers_no_names():
    assert read(None) is None


@pytest.mark.parametrize("other", OTHERS, ids=json.dumps)
def test_anything_but_a_list_of_strings_is_refused(other):
    lists = ([other], [other, "n1"], ["n1", other], ["n1", other, "n2"], [",", other, "n2"])
    for value in (*lists, "n1", {"n1": other}):
        with pytest.raises(msgspec.DecodeError, match="Expected"):
            read(value)
