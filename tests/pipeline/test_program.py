from p4delegate.pipeline.program import Program


def test_applications_see_the_documented_table_and_nothing_of_the_detour():
    p4info = Program.built_in().for_applications(dict.fromkeys(Program.built_in().tables, 400))

    (table,) = p4info.tables
    assert (table.preamble.alias, table.size, table.const_default_action_id) == ("flows", 400, 0)
    assert [field.name for field in table.match_fields] == [
        *("in_port", "eth_src", "eth_dst", "ether_type", "ipv4_src", "ipv4_dst"),
        *("ip_proto", "l4_src", "l4_dst"),
    ]
    assert {a.preamble.alias: [p.name for p in a.params] for a in p4info.actions} == {
        "forward": ["port"],
        "route": ["port", "src_mac", "dst_mac"],
        "multicast": ["group"],
        "punt": [],
        "drop": [],
    }
    assert [counter.direct_table_id for counter in p4info.direct_counters] == [table.preamble.id]
    assert "detour" not in str(p4info)
