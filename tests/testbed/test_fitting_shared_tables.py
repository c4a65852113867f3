"""What `fit` and `check` say of shared tables, and of tables that are worth sharing."""

import json
import shutil

import pytest

from p4delegate.errors import InputError
from p4delegate.rules.model import Filling
from p4delegate_testbed.cli.evaluation import window_of
from p4delegate_testbed.cli.file_check import Choices, check_file, check_files
from tests.support import live
from tools.compile_p4 import ROOT

BACKBONE = ROOT / "examples/backbone"
ROUTER = ROOT / "examples/lab/compiled"
NAMES = ["s1", "s2", "s3", "s4", "s5"]
FILES = [BACKBONE / f"{name}-routes.txt" for name in NAMES]
SHARE_ROUTES = Choices(share=("routes",))


def routes_in(file):
    """Returns the action of each prefix in a command file."""
    commands = (line.split(maxsplit=4) for line in file.read_text().splitlines()[1:])
    return {words[3]: words[4] for words in commands}


ROUTES = [routes_in(file) for file in FILES]
PREFIXES = set().union(*ROUTES)


def fit(*arguments):
    run = live.run_cli("fit", *arguments, "--json")
    return json.loads(run.stdout), run


def test_the_backbone_fits_with_one_entry_for_each_prefix_and_survives_any_failure():
    found, run = fit(BACKBONE)

    shared = found["shared_tables"]["Route.routes"]
    classes = {tuple(routes.get(prefix) for routes in ROUTES) for prefix in PREFIXES}
    assert (run.returncode, found["rules"]) == (0, sum(map(len, ROUTES)))
    assert (shared["entries"], shared["classes"]) == (len(PREFIXES), len(classes))
    assert shared["fewest_holders"] == 2
    assert sum(use["used"] for use in found["tables"]) == 2 * len(PREFIXES)
    assert found["detours_per_packet"] == pytest.approx(3 / 5, abs=0.05)
    assert not any(any(loss.values()) for loss in found["losses"].values())
    assert found["suggestions"] == []


def test_fit_suggests_sharing_and_the_capacity_that_it_names_is_the_smallest():
    network = "ring:5", *FILES, "--program", ROUTER
    (suggestion,) = fit(*network, "--capacity", 300)[0]["suggestions"]
    smallest = suggestion["shared_capacity"]

    tight, _ = fit(*network, "--share", "routes", "--capacity", smallest)
    short, run = fit(*network, "--share", "routes", "--capacity", smallest - 1)

    assert suggestion["option"] == "--share routes"
    assert (tight["refused"], tight["smallest_capacity"]) == (0, smallest)
    assert all(loss["degraded"] for loss in tight["losses"].values())
    assert short["refused"]
    assert run.returncode == 1


def test_fit_names_a_class_table_that_is_too_small():
    found, run = fit(BACKBONE, "--set", "classes=8")

    assert found["shared_tables"]["Route.routes"]["classes"] <= 8
    assert found["smallest_capacity"] is None
    assert run.returncode == 1
    assert "class table is full" in run.stderr


def test_fit_fails_if_members_cannot_reach_each_other():
    options = "--program", ROUTER, "--share", "routes", "--capacity", 200, "--max-hops", 1
    found, run = fit("line:3", f"all={FILES[0]}", *options)

    assert found["rules"] == 3 * len(ROUTES[0])
    assert found["cut_off"] == ["s1", "s3"]
    assert run.returncode == 1


def test_check_suggests_sharing_for_tables_that_are_alike_and_for_no_others(tmp_path):
    def suggestions(*files):
        found = check_files(list(map(str, files)), ROUTER, None, Choices(), Filling())
        assert ("--share routes" in found.text) == ("suggestions" in found.data)
        return found.data.get("suggestions", [])

    other = tmp_path / "s2.txt"
    other.write_text(FILES[0].read_text().replace(" 198.", " 100."))

    assert [each["entries"] for each in suggestions(*FILES)] == [len(PREFIXES)]
    assert suggestions(f"a,b={FILES[0]}")
    assert not suggestions(FILES[0], other)


def test_check_suggests_sharing_for_a_lab_unless_it_shares_already(tmp_path):
    lab = shutil.copytree(BACKBONE, tmp_path / "lab")
    topology = json.loads((lab / "topology.json").read_text()) | {"share": []}
    (lab / "topology.json").write_text(json.dumps(topology))

    assert check_file(str(lab), ROUTER).data["suggestions"][0]["share"] == "routes"
    assert "suggestions" not in check_file(str(lab), ROUTER, None, SHARE_ROUTES).data


def test_the_bill_has_the_class_table():
    plain = check_file(str(ROUTER)).data
    shared = check_file(str(ROUTER), None, None, SHARE_ROUTES)

    size = shared.data["tables"][0]["class_table"]["size"]
    assert shared.data["adds"]["entries"] == plain["adds"]["entries"] + size
    assert ["its", "class", "table", "0", "0", str(size)] in [
        line.split()[:6] for line in shared.text.splitlines()
    ]


def test_check_says_why_a_table_cannot_be_shared(tmp_path):
    program = shutil.copytree(ROUTER, tmp_path / "timed")
    p4info = program / "main.p4info.txt"
    p4info.write_text(
        p4info.read_text().replace("size: 12", "size: 12 idle_timeout_behavior: NOTIFY_CONTROL")
    )
    pipeline = program / "main.json"
    pipeline.write_text(
        pipeline.read_text().replace('"support_timeout": false', '"support_timeout": true')
    )

    assert "cannot be shared, since it has prefixes" in check_file(str(program)).text
    with pytest.raises(InputError, match="is not shared, since it has prefixes"):
        check_file(str(program), None, None, SHARE_ROUTES)
    with pytest.raises(InputError, match="there is no table flows"):
        check_file(str(ROUTER), None, None, Choices(share=("flows",)))


def test_a_scenario_says_that_sharing_does_not_apply(tmp_path, capsys):
    topology = live.star(1).to_json() | {"share": ["flows"]}
    (tmp_path / "topology.json").write_text(json.dumps(topology))
    (tmp_path / "flows.csv").write_text("start_s,end_s,src,dst,bits_per_s,path\n0,1,h1,h2,8,s1\n")

    window = window_of(str(tmp_path), 0, 1)

    assert window.topology.share == ()
    assert '"share" does not apply' in capsys.readouterr().err
