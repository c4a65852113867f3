"""Which tables keep their size because packets share registers or meters around them."""

import pytest

from p4delegate.pipeline.program import Program
from tests.support import small
from tests.switch.grafting import add_call, do, field
from tests.switch.programs import named

NOTE, TIME = field("data", "note"), field("standard_metadata", "ingress_global_timestamp")
FIRST, SECOND = ({"type": "register_array", "value": name} for name in ("first", "second"))
READ, WRITE = do("register_read", NOTE, FIRST, 0), do("register_write", FIRST, 0, NOTE)
OTHER = [do("register_read", NOTE, SECOND, 0), do("register_write", SECOND, 0, NOTE)]
METER = do("execute_meter", {"type": "meter_array", "value": "rate"}, 0, NOTE)
COUNT = do("count", {"type": "counter_array", "value": "packets"}, 0)
STAMP = do("assign", NOTE, TIME)


def around_the_table(before=(), after=(), in_egress=()):
    def edit(program):
        program["register_arrays"] = [
            {"name": name, "id": n, "size": 1, "bitwidth": 16}
            for n, name in enumerate(["first", "second"])
        ]
        array = {"id": 0, "size": 1, "is_direct": False}
        program["meter_arrays"] = [array | {"name": "rate", "rate_count": 2, "type": "packets"}]
        program["counter_arrays"] = [array | {"name": "packets"}]
        ingress, egress = program["pipelines"]
        table = named(ingress["tables"], "t")
        table["next_tables"] = dict.fromkeys(
            table["next_tables"], add_call(program, "after", list(after))
        )
        ingress["init_table"] = add_call(program, "before", list(before), ingress["init_table"])
        (last,) = (a for a in program["actions"] if a["id"] in egress["tables"][0]["action_ids"])
        last["primitives"] += in_egress

    return small.program("mirror", edit)


UNSAFE = {
    "a read before and a write after": around_the_table([READ], [WRITE]),
    "a register on each side": around_the_table([READ, WRITE], OTHER),
    "a register before and one in egress": around_the_table([READ, WRITE], in_egress=OTHER),
    "a meter before and a register after": around_the_table([METER], OTHER),
    "a meter on each side": around_the_table([METER], [METER]),
    "the time, and a register after": around_the_table([], [STAMP, WRITE]),
    "the time before, and a register after": around_the_table([STAMP], [WRITE]),
    "a register after, and a resubmit": around_the_table([], [READ, WRITE, do("resubmit", 0)]),
}
SAFE = {
    "all before": around_the_table([READ, WRITE, METER]),
    "all after": around_the_table([], [READ, WRITE, METER], OTHER),
    "the time after, and a register before": around_the_table([READ, WRITE], [STAMP]),
    "a register that only the controller writes": around_the_table([READ], [READ]),
    "counters": around_the_table([COUNT], [COUNT, READ, WRITE]),
}


@pytest.mark.parametrize("case", UNSAFE)
def test_a_table_keeps_its_size_unless_the_user_names_it(case):
    program = Program(UNSAFE[case])

    assert not program.tables
    assert 'name the table in "delegate"' in program.reasons["I.t"]
    assert Program(UNSAFE[case], ("t",)).tables


@pytest.mark.parametrize("case", SAFE)
def test_state_on_one_side_leaves_a_table_delegable(case):
    assert Program(SAFE[case]).tables
