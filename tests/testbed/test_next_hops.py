"""Routes get the actions of their next hops."""

from pathlib import Path

import pytest

from p4delegate.errors import InputError
from p4delegate.pipeline.program import Program
from p4delegate.rules.model import Filling, spelt_action
from p4delegate.rules.reading import read_rules

NEXT_HOPS = """next hop,action,switch
192.0.2.254,forward 1,
192.0.2.3,forward 2,
FE80:0::1%e0,forward 3,
e0,forward 4,
192.0.2.254,forward 5,s2
"""
IP_ROUTE = """default via 192.0.2.254 dev e0 mtu 1400
10.1.0.0/16
    nexthop via 192.0.2.2 dev e1 weight 1 dead linkdown
    nexthop via 192.0.2.3 dev e0 weight 1
10.2.0.0/16 via inet6 fe80::1 dev e0 realm 4
blackhole 10.3.0.0/16
192.0.2.0/24 via 192.0.2.3 dev e0 metric 9
192.0.2.0/24 dev e0 proto kernel scope link src 192.0.2.1
"""
IP_ROUTE_JSON = """[
{"dst":"default","gateway":"192.0.2.254","dev":"e0","flags":[],"metrics":[{"mtu":1400}]},
{"dst":"10.1.0.0/16","flags":[],"nexthops":[
  {"gateway":"192.0.2.2","dev":"e1","weight":1,"flags":["dead","linkdown"]},
  {"gateway":"192.0.2.3","dev":"e0","weight":1,"flags":[]}]},
{"dst":"10.2.0.0/16","via":{"family":"inet6","host":"fe80::1"},"dev":"e0","flow":{"to":"4"}},
{"type":"blackhole","dst":"10.3.0.0/16","flags":[]},
{"dst":"192.0.2.0/24","gateway":"192.0.2.3","dev":"e0","metric":9,"flags":[]},
{"dst":"192.0.2.0/24","dev":"e0","protocol":"kernel","scope":"link","prefsrc":"192.0.2.1"}]
"""
LISTING = """Prefix        Next Hop     Interface
0.0.0.0/0     192.0.2.254  e0
10.1.0.0/16   192.0.2.3    e0
              192.0.2.2    e1
10.2.0.0/16   fe80::1      e0
10.3.0.0/16   drop
192.0.2.0/24  attached     e0
"""


def ports(
    folder: Path, routes: str, next_hops: str = NEXT_HOPS, **choices: str
) -> list[int | None]:
    """Returns the port that each route forwards to."""
    (folder / "routes").write_text(routes)
    (folder / "hops.csv").write_text(next_hops)
    filling = Filling(next_hops=folder / "hops.csv", **choices)
    rules = read_rules(folder / "routes", Program.built_in().p4info, filling).rules
    return [spelt_action(r.table, r.action, is_default=False)[1].get("port") for r in rules]


@pytest.mark.parametrize("routes", [IP_ROUTE, IP_ROUTE_JSON, LISTING], ids=["ip", "json", "list"])
def test_each_route_gets_the_action_of_its_next_hop(tmp_path: Path, routes: str) -> None:
    assert ports(tmp_path, routes) == [1, 2, 3, None, 4]
    assert ports(tmp_path, routes, switch="s2") == [5, 2, 3, None, 4]


def test_the_best_bgp_path_that_is_left_gives_the_next_hop(tmp_path: Path) -> None:
    paths = [
        ("192.0.2.254", "10.1.0.0/16", "1 2 3", 0),
        ("192.0.2.3", "10.1.0.0/16", "4 {2,3,5}", 0),
        ("192.0.2.254", "10.2.0.0/16", "1 2 3", 200),
        ("192.0.2.3", "10.2.0.0/16", "4", 0),
        ("192.0.2.254", "10.3.0.0/16", "1", 0),
        ("192.0.2.3", "10.3.0.0/16", "4 5", 0),
    ]
    lines = [f"BGP4MP|1|A|{p}|1|{to}|{way}|IGP|{p}|{pref}|0||NAG||" for p, to, way, pref in paths]
    lines.append("BGP4MP|2|W|192.0.2.254|1|10.3.0.0/16")

    assert ports(tmp_path, "\n".join(lines)) == [2, 1, 2]


def test_a_next_hop_without_a_row_needs_an_action(tmp_path: Path) -> None:
    routes = "10.1.0.0/16 via 192.0.2.3 dev e7\n10.2.0.0/16 via 192.0.2.9 dev e7\n"

    assert ports(tmp_path, routes, action="forward 9") == [2, 9]
    with pytest.raises(InputError, match=r"line 2: .* no action for .*192\.0\.2\.9 or e7 on s1"):
        ports(tmp_path, routes, switch="s1")


@pytest.mark.parametrize(
    ("next_hops", "cause"),
    [
        ("next_hop,action\ne0,forward 1\ne0,forward 2\n", "row 3: e0 has another action"),
        ("next_hop,action,port\ne0,forward,1\n", "row 2: the column port is not read"),
        ("next_hop,action\ne0,froward 1\n", "'froward' is none of the actions"),
    ],
)
def test_a_mistake_in_the_file_is_named(tmp_path: Path, next_hops: str, cause: str) -> None:
    with pytest.raises(InputError, match=cause):
        ports(tmp_path, IP_ROUTE, next_hops)
