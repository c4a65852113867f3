"""Gives a drawn program registers, in places where a detour could upset them and where not.

A burst may pass the registers in any order, so what they hold must not depend on the order: one
counts the packets, and one counts the times that the clock ran backwards. A frame with the
addresses `QUERY` reports both in its tag, and sets them to 0.
"""

from tests.switch.grafting import add_branch, add_call, do, expression, field

QUERY = bytes.fromhex("020000000002 0200000000ff")
PLACES = "before a table", "after a table", "around a table", "with the clock after a table"
_COUNT, _BACKWARDS, _LAST_TIME = range(3)
_REGISTER = {"type": "register_array", "value": "state"}
_TIME = field("standard_metadata", "ingress_global_timestamp")
_PORT = field("standard_metadata", "ingress_port")
_FIRST, _SECOND = field("loaded", "first"), field("loaded", "second")


def add_state(program, place):
    """Puts the registers near the first table. The later ones can be delegated in any case."""
    fields = [["first", 48, False], ["second", 48, False]]
    types, headers = program["header_types"], program["headers"]
    types.append({"name": "loaded", "id": len(types), "fields": fields})
    headers.append(
        {"name": "loaded", "id": len(headers), "header_type": "loaded", "metadata": True}
    )
    program["register_arrays"] = [{"name": "state", "id": 0, "size": 3, "bitwidth": 48}]

    load = [do("register_read", _FIRST, _REGISTER, _COUNT)]
    store = [do("register_write", _REGISTER, _COUNT, expression(_FIRST, "+", 1))]
    before, after = {
        "before a table": (load + store, []),
        "after a table": ([], load + store),
        "around a table": (load, store),
        "with the clock after a table": ([], _watching_the_clock()),
    }[place]
    ingress = program["pipelines"][0]
    first = ingress["tables"][0]
    following = _for_hosts(program, "after", after, first["base_default_next"])
    first["next_tables"] = dict.fromkeys(first["next_tables"], following)
    first["base_default_next"] = following
    usual = _for_hosts(program, "before", before, ingress["init_table"])
    is_query = expression(field("ethernet", "addresses"), "==", int.from_bytes(QUERY, "big"))
    report = add_call(program, "report", _reporting())
    ingress["init_table"] = add_branch(program, "is_query", is_query, report, usual)


def _for_hosts(program, name, statements, then):
    """Packet-outs come at times of their own, so they leave the registers alone."""
    call = add_call(program, name, statements, then)
    return add_branch(program, f"{name}_if_from_a_host", expression(_PORT, "!=", 510), call, then)


def _watching_the_clock():
    sign_of_the_gap = expression(expression(expression(_TIME, "-", _FIRST), ">>", 48), "&", 1)
    return [
        do("register_read", _FIRST, _REGISTER, _LAST_TIME),
        do("register_read", _SECOND, _REGISTER, _BACKWARDS),
        do("register_write", _REGISTER, _BACKWARDS, expression(_SECOND, "+", sign_of_the_gap)),
        do("register_write", _REGISTER, _LAST_TIME, _TIME),
    ]


def _reporting():
    both = expression(expression(_SECOND, "<<", 12), "|", _FIRST)
    return [
        do("register_read", _FIRST, _REGISTER, _COUNT),
        do("register_read", _SECOND, _REGISTER, _BACKWARDS),
        do("assign", field("outer", "value"), expression(both, "&", 0xFFFFFF)),
        do("register_write", _REGISTER, _COUNT, 0),
        do("register_write", _REGISTER, _BACKWARDS, 0),
        do("assign", field("standard_metadata", "egress_spec"), 1),
    ]
