"""Drawn histories of a small shared table, whose members write much the same rules."""

import random

from p4delegate.core.events import Update
from p4delegate.model.rule import Action
from p4delegate.model.writes import Op
from tests.support.model_network import KINDS, fabric_of, star
from tests.support.random_histories import FAULTS, KEYS, RING, History
from tests.support.shared_network import SharedNetwork

FABRICS = [
    lambda: star(6),
    lambda: star(14),
    lambda: fabric_of({"s1": 7, "s2": 5, "s3": 12, "s4": 6}, RING),
    lambda: fabric_of(dict.fromkeys(("s1", "s2", "s3", "s4"), 20), RING),
    lambda: fabric_of(dict.fromkeys(("s1", "s2", "s3", "s4"), 9), RING[:3]),
]


def live_through_sharing(seed, events=40, *, has_faults=True):
    """Lives through a history. Then all faults are mended, and every key must be served."""
    rng = random.Random(seed)
    kind = rng.choice(["lpm", *KINDS])
    network = SharedNetwork(
        rng.choice(FABRICS)(),
        KEYS,
        seed,
        kind=kind,
        width=5,
        counts_rules=kind != "lpm" and rng.random() < 0.6,
        classes=rng.choice([12, 1000, 1000]),
    )
    history = SharedHistory(network, rng)
    for _ in range(events):
        is_fault = has_faults and rng.random() < 0.15
        history.happen(rng.choice(FAULTS if is_fault else EVENTS), may_crash=has_faults)
    history.mend()
    return network


class SharedHistory(History):
    def __init__(self, network, rng):
        super().__init__(network, rng, may_place_freely=False)
        self._usual_keys = [
            super(SharedHistory, self)._rule_key() for _ in range(rng.choice([8, 30]))
        ]

    def mend(self):
        super().mend()
        network = self.network
        assert not network.degraded()
        network.settle()
        for name in network.switches:
            network.detours(KEYS, name)
        answers = {entry.action for name in network.switches for entry in network.entries(name)}
        assert network.sharing.classes == len(answers)

    def write_a_batch(self, switch):
        """Members often have the same action too, so that entries come to share classes."""
        network = self.network
        updates = []
        for key in dict.fromkeys(self._rule_key() for _ in range(self.rng.randint(1, 10))):
            is_there = key in network.journal[switch]
            op = self.rng.choice([Op.MODIFY, Op.DELETE]) if is_there else Op.INSERT
            updates.append(
                Update(op, *key, None if op is Op.DELETE else Action(-self.rng.randint(5, 7)))
            )
        network.write(switch, updates)

    def follow_another(self, switch):
        """Writes the rules that another member has, in an order of its own."""
        rules = self.network.rules(self.rng.choice(list(self.network.switches)))
        self.network.load(switch, self.rng.sample(rules, len(rules)), self.rng.choice([1, 1000]))

    def end_period(self, _):
        self.network.end_period()

    def _rule_key(self):
        return self.rng.choice(self._usual_keys)


EVENTS = [
    *[SharedHistory.write_a_batch] * 4,
    SharedHistory.insert,
    SharedHistory.follow_another,
    SharedHistory.follow_another,
    SharedHistory.modify_or_delete,
    SharedHistory.delete_a_batch,
    SharedHistory.end_period,
    SharedHistory.keep_keys_busy,
    SharedHistory.keep_keys_busy,
    SharedHistory.start_a_layout,
    SharedHistory.drain,
    SharedHistory.spoil_a_link,
    *[SharedHistory.take_a_step] * 5,
]
