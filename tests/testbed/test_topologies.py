import networkx as nx
import pytest

from p4delegate.errors import InputError
from p4delegate_testbed.topology.loading import load_topology
from p4delegate_testbed.topology.tutorials import from_tutorials

HOST = {"ip": "10.0.0.1/24", "mac": "08:00:00:00:00:01"}
GOOD = {"hosts": {"h1": HOST}, "switches": {"s1": {}, "s2": {}}, "links": [["s1-p1", "h1"]]}


@pytest.mark.parametrize(
    ("name", "shape"),
    [("line", nx.path_graph(3)), ("star", nx.star_graph(3)), ("triangle", nx.cycle_graph(3))],
)
def test_the_small_topologies_have_the_shape_that_they_are_named_for(name, shape):
    topology = load_topology(name)

    assert nx.is_isomorphic(topology.graph().subgraph(topology.switches), shape)


def test_the_fat_tree_has_four_ports_a_switch_and_four_ways_between_pods():
    topology = load_topology("fat-tree")
    graph = topology.graph()

    assert (len(topology.switches), len(topology.hosts)) == (20, 16)
    assert {graph.degree[switch] for switch in topology.switches} == {4}
    assert len(list(nx.all_shortest_paths(graph, "h1", "h16"))) == 4


def test_device_ids_count_from_one_unless_given():
    topology = from_tutorials(GOOD | {"switches": {"s1": {"device_id": 0}, "s2": {}}}, "t.json")

    assert [switch.device_id for switch in topology.switches.values()] == [0, 2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"links": [["h1", "s1-p1"], ["s2-p1", "s1-p1"]]},
            "links[1]: s1-p1 is already used by links[0]; give one of them another port",
        ),
        ({"links": [["h1", "s9-p1"]]}, "links[0]: 's9-p1' is neither a host nor a switch's port"),
        ({"links": [["h1", "s1-p510"]]}, "links[0]: 's1-p510' is neither"),
        ({"links": [["h1", "s1-p1", "soon"]]}, "links[0]: 'soon' is not a delay"),
        ({"links": []}, "hosts.h1: no link leads to it"),
        ({"hosts": {"h1": HOST | {"mac": "ff"}}}, "hosts.h1.mac: 'ff' is not a host's MAC"),
        ({"switches": {"../s1": {}}}, "switches.../s1: a name is"),
        ({"switches": {"s1": {"device_id": 2}, "s2": {}}}, "switches.s2: s1 has device id 2 too"),
    ],
)
def test_an_error_names_the_place_and_the_cause(change, message):
    with pytest.raises(InputError) as error:
        from_tutorials(GOOD | change, "t.json")

    assert str(error.value).startswith(f"t.json: {message}")


@pytest.mark.parametrize("name", ["star", "line", "triangle", "fat-tree", "abilene"])
def test_a_built_in_topology_leaves_a_program_its_declared_sizes(name):
    assert {switch.capacity for switch in load_topology(name).switches.values()} == {None}
