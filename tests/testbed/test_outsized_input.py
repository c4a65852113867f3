"""However long a number, a cell or a file, the answer is one short line."""

import bz2
import gzip
import json
import lzma
import tracemalloc

import pytest

from p4delegate.cli.options import parse_capacity
from p4delegate.errors import InputError
from p4delegate_testbed.cli.file_check import check_file

NINES = "9" * 5000
HEAD = "priority,ipv4_dst,l4_dst,action,port\n"
FILTER = "@1.0.0.0/8\t2.0.0.0/8\t{0}\t{0}\t0x06/0xFF\n"
FILES = {
    "a long cell": (HEAD + "1,," + "7" * 100_000 + ",drop,", "row 2: l4_dst: 7777"),
    "a wordy cell": (HEAD + "1,,80," + "a b " * 25_000 + ",", "none of the actions"),
    "a long prefix": (HEAD + f"1,10.0.0.0/{NINES},,drop,", "prefix length must be from 0 to 32"),
    "a long priority": (f"table_add flows drop {'0&&&0 ' * 9}=> {NINES}", "line 1"),
    "a long port": (FILTER.format(f"1 : {NINES}"), "line 1: 9999.* is too large"),
    "wide ranges": (FILTER.format("1 : 65534") * 20_000, "line 1112: .* more than 1,000,000"),
    "a long host name": (
        json.dumps(
            {
                "topology": {
                    "hosts": {f"h{NINES}": {}},
                    "switches": {"s1": {}},
                    "links": [[f"h{NINES}", "s1"]],
                }
            }
        ),
        "h999",
    ),
    "a long name in a list": (
        json.dumps(
            {"hosts": [f"h{NINES}"], "switches": {"s1": {}}, "links": [[f"h{NINES}", "s1"]]}
        ),
        "h999",
    ),
}


def assert_short(error):
    assert len(str(error.value)) < 1000
    assert "int_max_str_digits" not in str(error.value)


@pytest.mark.parametrize("name", FILES)
def test_in_a_file(tmp_path, name):
    text, cause = FILES[name]
    (tmp_path / "file").write_text(text)

    with pytest.raises(InputError, match=cause) as error:
        check_file(str(tmp_path / "file"))

    assert_short(error)


@pytest.mark.parametrize("shape", [f"line:{NINES}", f"ba:9,{NINES}", f"line:{NINES[:200]}", NINES])
def test_in_a_topologys_name(shape):
    with pytest.raises(InputError, match=r"switch|no such file") as error:
        check_file(shape)

    assert_short(error)


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_a_small_file_that_unpacks_to_a_gigabyte_takes_little_memory(tmp_path, packer):
    (tmp_path / "file").write_bytes(packer.compress(b"0" * (1 << 20)) * 1025)

    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"unpacks? to more than") as error:
            check_file(str(tmp_path / "file"))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    assert peak < 200 << 20
    assert_short(error)


@pytest.mark.parametrize(
    ("start", "piece", "cause"),
    [
        ("10.0.0.0/8", "\n", "too many lines"),
        ("action\ndrop", ",", "line 2: longer than"),
        ('{"table_entries": [', "[", "too many values"),
    ],
)
def test_millions_of_tiny_items_are_not_parsed(tmp_path, start, piece, cause):
    (tmp_path / "file").write_text(start + piece * 4_100_000)
    (tmp_path / "packed").write_bytes(gzip.compress((tmp_path / "file").read_bytes()))

    with pytest.raises(InputError, match=cause):
        check_file(str(tmp_path / "file"))
    with pytest.raises(InputError, match=r"unpack to 4,100,00. lines and values"):
        check_file(str(tmp_path / "packed"))


def test_in_an_option():
    with pytest.raises(InputError, match="--capacity") as error:
        parse_capacity(NINES)

    assert_short(error)


def test_a_filter_set_that_takes_long_to_expand_says_so_first(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("p4delegate.rules.classbench._MANY_ENTRIES", 1000)
    (tmp_path / "file").write_text(FILTER.format("1 : 65534") * 2)

    check_file(str(tmp_path / "file"))

    assert "its 2 filters make 1,800 entries" in capsys.readouterr().err
