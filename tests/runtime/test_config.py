import json
from pathlib import Path

import pytest

from p4delegate.config import load_config
from p4delegate.errors import InputError

SWITCH = {"address": "127.0.0.1:1", "switch_address": "unix:s", "device_id": 1, "capacity": 10}
GOOD = {"switches": {"s1": SWITCH, "s2": SWITCH}, "links": [{"ends": ["s1-p1", "s2-p1"]}]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"perod_s": 1}, "perod_s: no such setting"),
        (
            {"switches": {"s1": SWITCH | {"address": "[::]:1"}}, "links": []},
            "switches.s1.address: other",
        ),
        ({"slices": json.loads("[" * 200 + "]" * 200)}, "nested more than 100 deep"),
        ({"look_ahead": 0}, "look_ahead: Input should be greater than or equal to 1"),
        (
            {"switches": {"s1": SWITCH | {"capacity": 10**7 + 1}}},
            "switches.s1.capacity: Input should",
        ),
        ({"switches": {"s1": SWITCH | {"capacity": "big"}}}, "switches.s1.capacity: Input should"),
        ({"links": [{"ends": ["s1-p1", "s3-p1"]}]}, "links[0]: s3-p1 is not a switch's port"),
        ({"links": GOOD["links"] * 2}, "links[1]: s1-p1 is already used by links[0]"),
    ],
)
def test_an_error_names_the_file_the_place_and_the_cause(tmp_path, change, message):
    path = tmp_path / "controller.json"
    path.write_text(json.dumps(GOOD | change))

    with pytest.raises(InputError) as error:
        load_config(path)

    assert str(error.value).startswith(f"{path}: {message}")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_paths_count_from_the_files_folder_however_it_was_saved(tmp_path, encoding):
    path = tmp_path / "controller.json"
    path.write_text(json.dumps(GOOD | {"status_socket": "status.sock"}), encoding=encoding)

    assert load_config(path).status_socket == tmp_path / "status.sock"


def test_an_endless_file_is_refused():
    with pytest.raises(InputError, match="larger than 256 MiB"):
        load_config(Path("/dev/zero"))
