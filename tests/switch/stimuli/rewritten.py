"""What BMv2's JSON allows, but p4c does not emit. It is grafted onto tests/v1model_entities."""

from tests.switch.grafting import (
    add_action,
    add_branch,
    add_call,
    add_node,
    do,
    expression,
    field,
    header,
    replace_ingress,
)
from tests.switch.programs import load, named
from tests.switch.stimuli.steps import (
    batch,
    clone_session,
    digest_config,
    read,
    request,
    send,
    write,
)

CYCLE, JUMPS, HEADERS, REQUESTS, ROUNDS, HIDDEN, SHORT_FORMS, LATE_CLONE = range(0x80, 0x88)
P4C_LIST, OWN_LIST = 1, 9


A, B, MARK = (field("request", name) for name in ("a", "b", "mark"))
ROUND, WIDE, LENGTH = (field("work", name) for name in ("round", "wide", "length"))
NEXT_ROUND = do("assign", ROUND, expression(ROUND, "+", 1))
EXTRA = field("extra", "value")

ACTIONS = {
    JUMPS: [
        do("_jump_if_zero", A, 4),
        do("assign", MARK, expression(MARK, "+", 3)),
        do("assign", A, expression(A, "-", 1)),
        do("_jump", 0),
        do("_jump_if_zero", expression(B, "<<", expression(B, "*", 32)), 7),
        do("exit"),
        do("assign", MARK, expression(MARK, "|", 0x80)),
    ],
    HEADERS: [
        do("assign", field("spare", "value"), 0x5A),
        do("add_header_fast", header("spare")),
        do("_jump_if_zero", A, 5),
        do("assign_header", header("spare"), header("extra")),
        do("remove_header", header("extra")),
        do("add_header", header("extra")),
    ],
    REQUESTS: [
        do("clone_ingress_pkt_to_egress", 5, OWN_LIST),
        do("clone_ingress_pkt_to_egress", A, expression(A, "+", OWN_LIST - 5)),
        do("generate_digest", 1, 1),
        do("generate_digest", 1, expression(B, "&", 1)),
        do("resubmit", OWN_LIST),
        do("resubmit", ROUND),
        do("recirculate", OWN_LIST),
        do("recirculate", expression(B, "&", 0)),
        do("truncate", expression(B, "+", 20)),
    ],
    ROUNDS: [
        NEXT_ROUND,
        do("assign", WIDE, expression(expression(WIDE, "<<", 4), "|", A)),
        do("assign", MARK, expression(expression(WIDE, "%", 251), "+", LENGTH)),
        do("count", {"type": "counter_array", "value": "Arrive.packets"}, 0),
        do("_jump_if_zero", expression(expression(B, "*", 250), "-", ROUND), 9),
        do("_jump_if_zero", expression(ROUND, "%", 100), 8),
        do("resubmit", OWN_LIST),
        do("_jump", 9),
        do("recirculate", OWN_LIST),
    ],
    LATE_CLONE: [
        do("_jump_if_zero", A, 4),
        do("assign", A, 0),
        do("recirculate", P4C_LIST),
        do("_jump", 6),
        do("assign", A, 0x77),
        do("clone_ingress_pkt_to_egress", 5, P4C_LIST),
    ],
    SHORT_FORMS: [
        do("add_to_field", A, 200),
        do("subtract", MARK, A, expression(B, "/", 3)),
        do("modify_field", field("work", "saturating"), expression(A, "*", 2)),
        do("bit_xor", B, B, field("work", "saturating")),
    ],
}


def add_state(program):
    fields = [["round", 16], ["wide", 4000], ["length", 32], ["saturating", 8, False, True]]
    types, headers = program["header_types"], program["headers"]
    types.append({"name": "work_t", "id": len(types), "fields": fields})
    for name, kind in ("work", "work_t"), ("spare", "extra_h"):
        new = {"name": name, "id": len(headers), "header_type": kind, "metadata": name == "work"}
        headers.append(new)
    program["deparsers"][0]["order"].append("spare")
    kept = [ROUND, WIDE, field("standard_metadata", "ingress_port")]
    program["field_lists"].append({"id": OWN_LIST, "name": "own", "elements": kept})
    length = do("set", LENGTH, field("standard_metadata", "packet_length"))
    named(program["parsers"][0]["parse_states"], "start")["parser_ops"].insert(0, length)


def add_cycle(program):
    """Looks up `prefixes` twice, the second time with the first one's result."""
    table = named(program["pipelines"][0]["tables"], "prefixes")
    again = add_call(program, "again", [NEXT_ROUND, do("assign", A, MARK)], table["name"])
    is_first = add_branch(program, "is_first", expression(ROUND, "==", 0), again, None)
    table["next_tables"] = dict.fromkeys(table["next_tables"], is_first)
    return table["name"]


def add_hidden_table(program):
    """It is not in the P4Info, and its key is in a header that has just been removed."""
    hit, miss = (add_action(program, name, [do("assign", MARK, ord(name))]) for name in "hm")
    key = [
        {"match_type": "valid", "target": "extra"},
        {"match_type": "exact", "target": EXTRA["value"]},
    ]
    zeros = [{"match_type": "valid", "key": False}, {"match_type": "exact", "key": "0x00"}]
    table = add_node(
        program,
        "tables",
        "hidden",
        key=key,
        match_type="exact",
        type="simple",
        actions=["h", "m"],
        action_ids=[hit, miss],
        next_tables={"h": None, "m": None},
        default_entry={"action_id": miss, "action_data": []},
        entries=[{"match_key": zeros, "action_entry": {"action_id": hit, "action_data": []}}],
    )
    return add_call(program, "remove", [do("remove_header", header("extra"))], table)


def note_port_in_parser(program):
    """Only frames with an extra header get it, as their mark."""
    note = do("set", MARK, field("standard_metadata", "ingress_port"))
    named(program["parsers"][0]["parse_states"], "extra")["parser_ops"].append(note)


def compute_with_arguments(program):
    for action in (each for each in program["actions"] if each["name"] == "Arrive.mark"):
        argument = {"type": "local", "value": 0}
        action["primitives"] = [do("assign", MARK, expression(argument, "+", ROUND))]


def graft(program):
    add_state(program)
    note_port_in_parser(program)
    compute_with_arguments(program)
    last = add_call(program, "last", [do("assign", B, expression(B, "^", 0x40))])
    cases = {case: add_call(program, f"do{case}", steps, last) for case, steps in ACTIONS.items()}
    cases |= {CYCLE: add_cycle(program), HIDDEN: add_hidden_table(program)}
    named(program["pipelines"][0]["action_calls"], f"do{ROUNDS}")["next_node"] = None
    replace_ingress(program, cases)


def config():
    return load("v1model_entities", graft)


def stimuli(client):
    rules = [client.entry({"a": a, "b": 0}, "mark", a + 1, table="prefixes") for a in (1, 2)]
    digests = digest_config("INSERT", client, max_list_size=1)
    yield "setting up", batch(write("INSERT", *rules), clone_session("INSERT", 5, 3), digests)
    yield "a cycle", send(*(request(CYCLE, a, 0, 0) for a in (1, 2)))
    yield "jumps", send(*(request(JUMPS, a, b, 0) for a in (0, 4) for b in (0, 1, 99)))
    yield "headers", send(*(request(HEADERS, a, b, 0, 7) for a in (0, 1) for b in (0, 0xEE)))
    yield "requests that stand", send(request(REQUESTS, 5, 1, 0))
    yield "requests that are withdrawn", send(request(REQUESTS, 0, 2, 0))
    yield "a thousand rounds", send(request(ROUNDS, 11, 4, 0), host="h4") | {"at_least": 1}
    yield "what they count", read(counter_entry={})
    late_clone = send(request(LATE_CLONE, 1, 0xEE ^ 0x40, 0, 7), host="h4")
    yield "a clone after a recirculation", late_clone
    yield "a hidden table", send(request(HIDDEN, 0, 0xEE, 0, 7))
    yield "the primitives of P4-14", send(*(request(SHORT_FORMS, a, 10, 0) for a in (1, 60)))
