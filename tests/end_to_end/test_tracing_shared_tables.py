"""trace on a table that several switches keep together."""

from p4delegate_testbed.debugging import tracing
from tests.support import live


def test_trace_names_the_members_own_rule_and_action(start):
    """Both switches have each rule, with different actions, and neither could hold them all."""
    settings = {"share": ["flows"], "planner": "none"}
    testbed = start(live.star(1), capacity=8, settings=settings)
    ports = range(1000, 1012)
    for switch, action in ("s2", ("drop",)), ("s1", ("forward", 2)):
        with testbed.client(switch) as client:
            rules = [client.entry({"l4_dst": port}, *action, priority=7) for port in ports]
            assert not any(client.insert(rules))
    places = {port: testbed.explain("s1", {"l4_dst": port})["switch"] for port in ports}
    port = next(port for port, place in places.items() if place == "s2")

    found = tracing.trace(testbed, "h1", "h2", {"l4_dst": str(port)})

    text = "\n".join(tracing.in_words(found))
    markers = [hop["marker"] for hop in found["hops"] if "marker" in hop]
    assert [(each["phase"], each.get("answer")) for each in markers] == [
        ("outbound", None),
        ("hit", "forward(2)"),
    ]
    assert f"class {markers[1]['class']}, which at home means forward(2)" in text
    assert f"on s2: priority 7, l4_dst={port}: forward(2)" in text
    assert "s1 has asked s2, and runs the best answer: forward(2)." in text
    assert found["delivered_to"] == ["h2"]
