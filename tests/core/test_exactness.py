"""Whatever happens, the model network finds every key and every table right after each write."""

import random

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from p4delegate.model.match import Field, KeyLayout, Match
from p4delegate.model.order import Lookup
from p4delegate.model.rule import MAX_PRIORITY
from p4delegate.planning.templates import FoundRegions, IngressPorts, Slices
from tests.support.model_network import TABLE, ModelNetwork, fabric_of, star

LAYOUT = KeyLayout([("in_port", 2), ("address", 3)])
SCHEMES = [
    FoundRegions(),
    FoundRegions(),
    IngressPorts(LAYOUT["in_port"]),
    Slices((Match(0, 1), Match(1, 3), Match(3, 3))),
]
RING = [("s1", "s2"), ("s2", "s3"), ("s3", "s4"), ("s4", "s1")]
FABRICS = [star(6), star(9), fabric_of({"s1": 7, "s2": 5, "s3": 12, "s4": 6}, RING)]
KINDS = {Lookup.PREFIX: "lpm", Lookup.EXACT: "exact"}

bits = st.integers(0, 31)
matches = st.builds(lambda v, a, b: Match(v & (a | b), a | b), bits, bits, bits)
# Ties, both ends of the range, and neighbours in its middle, where labels are scarce.
priorities = st.sampled_from([1, 2, 3, 2**30, 2**30 + 1, 2**30 + 2, MAX_PRIORITY - 1, MAX_PRIORITY])
switches = st.sampled_from(["s1", "s1", "s1", "s2"])


def as_the_table_allows(lookup, match, priority):
    if lookup.has_priorities:
        return match, priority
    length = 5 if lookup is Lookup.EXACT else match.mask.bit_count()
    mask = 31 & ~(31 >> length)
    return Match(match.value & mask, mask), length + 1


class Exactness(RuleBasedStateMachine):
    @initialize(
        fabric=st.sampled_from(FABRICS),
        scheme=st.sampled_from(SCHEMES),
        max_hops=st.integers(1, 2),
        seed=st.integers(0, 1000),
        planner=st.sampled_from(["joint", "joint", "paper"]),
        pinned=st.sampled_from([(), (), (Match(0, 3),)]),
        lookup=st.sampled_from([Lookup.TERNARY, *Lookup]),
    )
    def start(self, fabric, scheme, max_hops, seed, planner, pinned, lookup):
        self.network = ModelNetwork(
            fabric,
            range(32),
            seed,
            planner=planner,
            scheme=scheme,
            max_hops=max_hops,
            pinned={"s1": pinned},
            lookup=lookup,
            fields=[(Field("key", 5, 0), KINDS.get(lookup, "ternary"))],
        )

    @rule(
        switch=switches,
        rules=st.lists(st.tuples(matches, priorities), min_size=4, max_size=10),
        group=st.sampled_from([None, None, 1, 2]),
    )
    def insert(self, switch, rules, group):
        for match, priority in (as_the_table_allows(self.network.lookup, *each) for each in rules):
            if (match, priority) not in self.network.rules(switch):
                self.network.insert(switch, match, priority, group)

    @rule(switch=switches, data=st.data(), deleting=st.booleans())
    def modify_or_delete(self, switch, data, deleting):
        if rules := self.network.rules(switch):
            for key in data.draw(st.lists(st.sampled_from(rules), max_size=6, unique=True)):
                (self.network.delete if deleting else self.network.modify)(switch, *key)

    @rule(seed=st.integers(0, 9))
    def end_period(self, seed):
        rng = random.Random(seed)
        ids = [rule.id for name in ("s1", "s2") for rule in self.network.view.rules(TABLE, name)]
        self.network.core.measure(TABLE, {each: rng.choice([0, 0, 1e3, 1e7]) for each in ids})
        self.network.end_period()

    @rule(switch=switches, keys=st.lists(bits, min_size=1, max_size=6))
    def keep_keys_busy(self, switch, keys):
        for _ in range(8):  # young rules get no shortcut
            self.network.core.end_period({})
        self.network.carry(switch, keys * 3)

    @precondition(lambda self: self.network.delegations())
    @rule(data=st.data())
    def follow_any_assignment(self, data):
        def choose(choices):
            return data.draw(st.sampled_from(choices))

        self.network.follow(self.network.assignment(choose(self.network.delegations()), choose))


TestExactness = Exactness.TestCase
TestExactness.settings = settings(max_examples=150, stateful_step_count=25)
