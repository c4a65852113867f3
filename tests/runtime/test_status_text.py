from types import SimpleNamespace

from p4delegate.cli.tables import status_view

TABLE = "FabricIngress.forwarding.routing_v4"
REGION = "ipv4_src=10.0.0.0&&&255.0.255.0 ipv4_dst=10.1.0.0/16 l4_src=0x400&&&0x400 l4_dst=80"


def shown(recent_lookups):
    use = dict.fromkeys(["rules", "own", "aggregation", "hosted", "shortcuts", "used"], 1000)
    use |= {"capacity": 4096, "recent_lookups": recent_lookups, "detours_per_packet": 0.0}
    use |= {"dropped": 7, "degraded_regions": [{"rules": 2, "region": REGION}]}
    switch = {"state": "up", "problems": [], "degraded": 0, "tables": {TABLE: use}}
    switch["full_tables"] = {}
    away = {"table": TABLE, "route": ["s1", "s2"], "rules": 5, "bits_per_s": 0, "region": REGION}
    status = {
        "planner": "joint",
        "switches": {"s1": switch},
        "delegations": [away],
        "shared_tables": {},
        "cut_links": [],
        "link_faults": [],
        "lossy_links": [],
        "in_charge": True,
        "problems": [],
    }
    return status_view(SimpleNamespace(status=lambda: status, description_of_target="BMv2"))


def test_in_80_columns_no_word_is_broken(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")

    text = shown(recent_lookups=3)

    assert max(map(len, text.splitlines())) <= 80
    assert {"switch", "aggregation", f"{TABLE}:", *REGION.split(), "0.00"} <= {*text.split()}


def test_detours_are_not_shown_before_any_packet():
    assert "0.00" not in shown(recent_lookups=0)
