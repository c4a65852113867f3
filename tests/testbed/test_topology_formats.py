"""The expected ports and addresses are worked out by hand from each tool's documented rules."""

from pathlib import Path

import networkx as nx
import pytest

from p4delegate.errors import InputError
from p4delegate_testbed.cli.file_check import check_file
from p4delegate_testbed.topology.loading import load_topology
from p4delegate_testbed.topology.tutorials import from_tutorials

FILES = Path(__file__).with_name("files")
EXPECTED = {
    "without-ports.json": (
        {"h1": "10.0.1.1/24", "h12": "10.0.1.12/24", "h2": "10.0.2.2/24"},
        [["h12", "s1-p1"], ["h1", "s1-p2"], ["h2", "s2-p1"], ["s2-p2", "s1-p3", 0, 2]],
    ),
    "p4app.json": (
        {"h1": "10.1.1.2/24", "h2": "10.2.2.2/24"},
        [["h1", "s1-p2", 0, 50], ["s1-p1", "s2-p1", 5, 50], ["h2", "s2-p2", 0, 50]],
    ),
    "node-link.json": (
        {"left": "10.1.0.1/24", "right": "10.2.0.1/24"},
        [["left", "s1-p3"], ["s1-p1", "s2-p1", 0, 10], ["right", "s2-p2"]],
    ),
    "cities.graphml": (
        {"h1": "10.0.0.1/16", "h2": "10.0.0.2/16"},
        [
            ["h1", "Sao_Paulo-p1"],
            ["h2", "Rio_de_Janeiro-p1"],
            ["Sao_Paulo-p2", "Rio_de_Janeiro-p2", 0, 155],
        ],
    ),
    "cities.gml": (
        {"h1": "10.0.0.1/16", "h2": "10.0.0.2/16", "h3": "10.0.0.3/16"},
        [
            *(["h1", "New_York-p1"], ["h2", "None-p1"], ["h3", "None_2-p1"]),
            *(
                ["New_York-p2", "None-p2"],
                ["New_York-p3", "None-p3"],
                ["None-p4", "None_2-p2", 0, 45],
            ),
        ],
    ),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", EXPECTED)
def test_a_format_is_told_by_its_content(tmp_path, name, encoding):
    path = tmp_path / "topology.txt"
    path.write_text((FILES / name).read_text("utf-8"), encoding, newline="\r\n")

    topology = load_topology(path)

    addresses = {name: host.ip for name, host in topology.hosts.items()}
    assert (addresses, topology.to_json()["links"]) == EXPECTED[name]
    assert from_tutorials(topology.to_json(), "again") == topology


def test_commands_become_routes_and_what_cannot_be_honoured_is_named():
    hosts = load_topology(FILES / "gateways.json").hosts
    warnings = [
        w for n in ("gateways.json", "p4app.json") for w in check_file(str(FILES / n)).warnings
    ]

    assert hosts["h1"].routes == {"0.0.0.0/0": "10.0.1.0"}
    assert hosts["h1"].neighbours == {"10.0.1.0": "08:00:00:00:01:00"}
    assert hosts["h2"].routes == {"10.0.0.0/8": "10.0.2.20"}
    named = "iperf", "MyIngress.ipv4_lpm", "basic.p4", "basic.p4"
    assert all(word in warning for word, warning in zip(named, warnings, strict=True))


@pytest.mark.parametrize(
    ("shape", "counts"),
    [
        ("star:5", (5, 5, 4)),
        ("line:1", (1, 1, 0)),
        ("ring:4", (4, 4, 4)),
        ("ba:20,2", (20, 20, 36)),
        ("fat-tree:6", (45, 54, 108)),
    ],
)
def test_a_shape_has_its_switches_hosts_and_links(shape, counts):
    topology = load_topology(shape)

    between = sum(link.joins_switches for link in topology.links)
    assert (len(topology.switches), len(topology.hosts), between) == counts
    assert nx.is_connected(topology.graph())


@pytest.mark.parametrize(
    "shape", ["star:", "star:0", "star:²", "ba:5", "ba:3,3", "fat-tree:3", "line:99999"]
)
def test_an_impossible_shape_is_refused(shape):
    with pytest.raises(InputError, match=shape):
        load_topology(shape)


@pytest.mark.parametrize("name", [*EXPECTED, "gateways.json", "s1-runtime.json"])
def test_a_file_with_any_line_missing_is_read_or_refused_by_name(tmp_path, name):
    lines, path, refusals = (FILES / name).read_text("utf-8").splitlines(), tmp_path / name, []
    for index in range(len(lines)):
        path.write_text("\n".join(lines[:index] + lines[index + 1 :]), "utf-8")
        try:
            check_file(str(path))
        except InputError as error:
            refusals.append(str(error))

    assert refusals
    assert all(each.startswith(f"{path}: ") and "\n" not in each for each in refusals)
