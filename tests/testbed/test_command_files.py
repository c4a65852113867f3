"""simple_switch_CLI files. What each command means is from BMv2's documentation of it."""

import pytest
from finsy.proto import p4r

from p4delegate.errors import InputError
from p4delegate.p4runtime.notation import format_action, format_match
from p4delegate.p4runtime.schema import table_schemas
from p4delegate.rules.reading import read_rules
from tests.switch.programs import load

P4INFO = load("v1model_entities").p4info
TABLES = table_schemas(P4INFO)


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "commands.txt").write_text(text)
        return read_rules(tmp_path / "commands.txt", P4INFO, **options)

    return read_text


def in_words(file):
    return [
        (format_match(t.layout, t.parse_key(e)[0]), format_action(t, e.action))
        for e in (rule.entry for rule in file.rules)
        for t in [TABLES[e.table_id]]
    ]


def test_the_lower_priority_number_wins_and_wildcards_are_left_out(read):
    file = read(
        "table_add ranges metered_mark 1->9 0&&&0 0&&&0 0x1f&&&0xf0 => 7 20  # a comment\n"
        "table_add Arrive.ranges Arrive.metered_mark 0->255 3&&&0xff 1&&&1 0&&&0=>8 10\n"
    )

    assert in_words(file) == [
        ("a=1..9 extra=0x10&&&0xf0", "metered_mark(7)"),
        ("b=3 has_extra=1", "metered_mark(8)"),
    ]
    assert 0 < file.rules[0].entry.priority < file.rules[1].entry.priority


def test_handles_count_from_0_and_are_used_again(read):
    lines = [f"table_add prefixes mark {n}/8 1 => {n}" for n in (1, 2, 3)]
    lines += ["table_delete prefixes 1", "table_add prefixes mark 4/8 1 => 4"]
    lines += [f"table_modify prefixes mark {1 << 24 | 1} => 9", "table_modify prefixes mark 0 8"]

    assert sorted(in_words(read("\n".join(lines)))) == [
        ("a=1 b=1", "mark(8)"),
        ("a=3 b=1", "mark(3)"),
        ("a=4 b=1", "mark(9)"),
    ]


def test_the_handle_of_a_deleted_entry_does_not_reach_the_one_in_its_place(read):
    text = (
        "table_add prefixes mark 1/8 1 => 1\ntable_delete prefixes 0\n"
        "table_add prefixes mark 2/8 1 => 2\ntable_delete prefixes 0\n"
    )

    with pytest.raises(InputError, match=r"line 4: .* the handle 0 has expired"):
        read(text)


def test_reset_state_forgets_the_lines_before_it(read):
    text = "table_add prefixes mark 1/8 1 => 1\nreset_state\ntable_add prefixes mark 2/8 1 => 2\n"

    assert in_words(read(text)) == [("a=2 b=1", "mark(2)")]


@pytest.mark.parametrize(
    "line",
    ["table_indirect_set_default by_balancer 0", "pvs_add types 7", "mc_node_create 0 1 | 2"],
)
def test_a_command_that_would_change_forwarding_is_never_left_out(read, line):
    with pytest.raises(InputError, match=r"line 1: .* packets would fare differently"):
        read(line, skips_bad_commands=True)


def test_members_and_groups_get_ids_that_their_entries_use(read):
    file = read(
        "act_prof_create_member balancer mark 5\ntable_indirect_create_member by_balancer mark 6\n"
        "act_prof_create_group balancer\nact_prof_add_member_to_group balancer 1 0\n"
        "table_indirect_add by_balancer 1 => 0\ntable_indirect_add_with_group by_balancer 2 => 0\n"
    )

    first, second, group = (each.entity for each in file.others)
    one, many = (rule.entry.action for rule in file.rules)
    assert one.action_profile_member_id == first.action_profile_member.member_id > 0
    assert many.action_profile_group_id == group.action_profile_group.group_id > 0
    members = [each.member_id for each in group.action_profile_group.members]
    assert members == [second.action_profile_member.member_id]


def test_nodes_become_replicas_and_rates_count_seconds(read):
    file = read(
        "mc_mgrp_create 4\nmc_node_create 0 2 3\nmc_node_create 7 1\nmc_node_create 1 5\n"
        "mc_node_associate 4 0\nmc_node_associate 4 1\nmirroring_add 100 3\nmirroring_add_mc 9 4\n"
        "meter_array_set_rates bytes 0.001:100 0.5:2000\nregister_write cells 2 0xff\n"
    )

    def replicas(entry):
        return [(each.egress_port, each.instance) for each in entry.replicas]

    assert [(g.multicast_group_id, replicas(g)) for g in file.groups] == [
        (4, [(2, 0), (3, 0), (1, 7)])
    ]
    assert {s.session_id: replicas(s) for s in file.sessions} == {
        100: [(3, 0)],
        9: [(2, 0), (3, 0), (1, 7)],
    }
    *meters, register = (each.entity for each in file.others)
    config = p4r.MeterConfig(cir=1000, cburst=100, pir=500_000, pburst=2000)
    assert [(m.meter_entry.index.index, m.meter_entry.config) for m in meters] == [
        (n, config) for n in range(3)
    ]
    assert (register.register_entry.index.index, register.register_entry.data.bitstring) == (
        2,
        b"\xff",
    )


def test_what_p4runtime_cannot_do_is_named_with_its_line(read):
    file = read("table_add prefixes mark 1/8 1 => 1\n\nset_queue_rate 1000 3\ntable_dump prefixes")

    assert len(file.rules) == 1
    assert "line 3: set_queue_rate is left out: it has no P4Runtime equivalent" in file.warnings[0]
    assert "line 4: table_dump" in file.warnings[1]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("table_add nothing mark 1 => 1", "there is no table nothing"),
        ("table_add prefixes mark 1/8 => 1", "prefixes has the fields a, b, and 1 are given"),
        ("table_add prefixes mark 2/8 1 => 256", "256 does not fit into 8 bits"),
        ("table_add prefixes mark 1/8 1 => 2", "line 1 has this entry already"),
        ("table_add ranges metered_mark 1->2 0&&&0 0&&&0 0&&&0 => 1", "metered_mark takes value"),
        ("table_delete prefixes 5", "no earlier line has made an entry with the handle 5"),
        ("mc_node_associate 1", "it takes group, node"),
        ("table_ad prefixes", "no such command"),
    ],
)
def test_a_bad_line_is_an_error_but_in_a_lab_it_is_left_out_with_a_warning(read, line, cause):
    text = f"table_add prefixes mark 1/8 1 => 1\n{line}\n"
    with pytest.raises(InputError, match=f"line 2: .*{cause}"):
        read(text)

    file = read(text, skips_bad_commands=True)

    assert in_words(file) == [("a=1 b=1", "mark(1)")]
    assert cause in file.warnings[0]
