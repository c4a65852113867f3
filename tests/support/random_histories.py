"""Drawn histories of small, crowded tables. The model network checks every packet in them."""

import random

from p4delegate.core.events import Update
from p4delegate.model.fabric import LOST
from p4delegate.model.match import KeyLayout, Match
from p4delegate.model.rule import MAX_PRIORITY
from p4delegate.model.writes import HOME_SCOPE, Op
from p4delegate.planning.layout.planner import plan_layout
from p4delegate.planning.snapshot import Exchange
from p4delegate.planning.templates import FoundRegions, IngressPorts, Slices
from tests.support.model_network import KINDS, TABLE, CrashError, ModelNetwork, fabric_of, star

LAYOUT = KeyLayout([("in_port", 2), ("address", 3)])
SCHEMES = [
    *[FoundRegions()] * 4,
    IngressPorts(LAYOUT["in_port"]),
    Slices((Match(0, 1), Match(1, 3), Match(3, 3))),
]
RING = [("s1", "s2"), ("s2", "s3"), ("s3", "s4"), ("s4", "s1")]
FABRICS = [
    lambda: star(6),
    lambda: star(9),
    lambda: star(16),
    lambda: fabric_of({"s1": 7, "s2": 5, "s3": 12, "s4": 6}, RING),
]
# Ties, both ends of the range, and neighbours in its middle, where ranks are scarce.
PRIORITIES = [1, 2, 3, 2**30, 2**30 + 1, 2**30 + 2, MAX_PRIORITY - 1, MAX_PRIORITY]
KEYS = range(32)


def live_through(seed, events=40, *, has_faults=True):
    """Lives through a history. Then all faults are mended, and all slots must be within use."""
    rng = random.Random(seed)
    fabric = rng.choice(FABRICS)()
    kind = rng.choice(["ternary", *KINDS])
    scheme = rng.choice(SCHEMES)
    pins = rng.choice([(), (), (Match(0, 3),)])
    planner = rng.choice(["joint", "joint", "paper"])
    network = ModelNetwork(
        fabric,
        KEYS,
        seed,
        kind=kind,
        width=5,
        scheme=scheme,
        pinned={"s1": pins},
        counts_rules=rng.random() < 0.5,
        planner=planner,
        max_hops=rng.randint(1, 2),
    )
    is_free = isinstance(scheme, FoundRegions) and not pins and planner == "joint"
    history = History(network, rng, may_place_freely=is_free)
    for _ in range(events):
        is_fault = has_faults and rng.random() < 0.15
        history.happen(rng.choice(FAULTS if is_fault else EVENTS), may_crash=has_faults)
    history.mend()
    return network


class History:
    def __init__(self, network, rng, *, may_place_freely):
        self._may_place_freely = may_place_freely
        self.network = network
        self.rng = rng
        self.graces = {}
        """By switch: the grace period that is under way, and its rounds so far."""

    def happen(self, event, *, may_crash):
        network = self.network
        up = [name for name in ("s1", "s1", "s1", "s2", "s3") if name not in network.down]
        if may_crash and self.rng.random() < 0.1:
            network.writes_until_crash = self.rng.randrange(12)
        try:
            if up:
                event(self, self.rng.choice(up))
            network.writes_until_crash = None
        except CrashError:
            network.has_had_faults = True
            self.graces.clear()
            network.restart() if self.rng.random() < 0.5 else network.recover(network.switches)
        network.check_the_books()

    def mend(self):
        network = self.network
        for name in sorted(network.down):
            network.revive(name, is_empty=False)
        for link in sorted(network.cut):
            network.set_link(link, is_cut=False)
        network.set_drained(())
        network.settle()
        network.check_the_books()
        for switch in "s1", "s2", "s3":
            if network.view.use(TABLE, switch).degraded:
                assert not self._has_a_slot_within_reach(switch), "rules stay degraded"
            elif not network.degraded():
                network.detours(KEYS, switch)
        if not network.degraded():
            self._fill("s1")

    def _fill(self, switch):
        network = self.network
        for _ in range(100):
            key = self._rule_key()
            if key not in network.rules(switch) and not network.insert(switch, *key):
                assert not self._has_a_slot_within_reach(switch), "a rule is refused"
                return

    def _has_a_slot_within_reach(self, switch):
        """Counts on the model switches. It is False if settings tie some rules to their places."""
        network = self.network
        if not self._may_place_freely:
            return False
        routes = network.fabric.routes(switch, network.settings.max_hops, (), ())
        pages = {
            name: {entry.detour.route.remote for entry in each.directory.values()} - {LOST}
            for name, each in network.switches.items()
        }
        slots = network.kind == "ternary"

        def free(name):
            taken = len(network.entries(name)) + slots * len(pages[name])
            return network.capacities[name] - 1 - taken

        # A new page takes a slot at home, which one of the rules there must be able to give up.
        may_open = not slots or any(
            key[0] == HOME_SCOPE for key in network.switches[switch].entries
        )
        return free(switch) > 0 or any(
            free(name) > 0 if name in pages[switch] else may_open and free(name) > slots
            for name in (route.remote for route in routes)
        )

    def insert(self, switch):
        group = self.rng.choice([None, None, 1, 2])
        for _ in range(self.rng.randint(2, 8)):
            self.network.insert(switch, *self._rule_key(), group)

    def insert_a_batch(self, switch):
        self.network.load(switch, [self._rule_key() for _ in range(self.rng.randint(2, 12))])

    def modify_or_delete(self, switch):
        network = self.network
        rules = network.rules(switch)
        for key in self.rng.sample(rules, min(len(rules), self.rng.randint(0, 6))):
            self.rng.choice([network.modify, network.delete, network.delete])(switch, *key)

    def delete_a_batch(self, switch):
        rules = self.network.rules(switch)
        some = self.rng.sample(rules, len(rules) // 3)
        self.network.write(switch, [Update(Op.DELETE, *key) for key in some])

    def end_period(self, switch):
        network = self.network
        rules = network.view.rules(TABLE, switch)
        bits = {rule.id: self.rng.choice([0, 0, 1e3, 1e7]) for rule in rules}
        network.core.measure(TABLE, switch, bits, max(bits, default=0))
        network.end_period()

    def keep_keys_busy(self, switch):
        for _ in range(8):  # young rules get no shortcut
            self.network.core.end_period({})
        self.network.carry(switch, self.rng.choices(KEYS, k=self.rng.randint(1, 6)) * 3)

    def start_a_layout(self, _):
        core = self.network.core
        for _ in range(3):
            core.end_period({})
        for problem in core.layout_problems():
            if layout := plan_layout(problem):
                core.lay_out(problem, layout)

    def start_any_assignment(self, _):
        network = self.network
        if delegations := network.delegations():
            exchange = self.rng.choice([None, Exchange(*self.rng.choices(range(3), k=3))])
            assignment = network.assignment(self.rng.choice(delegations), self.rng.choice, exchange)
            network.carry_out(network.core.follow(TABLE, assignment)[0])

    def take_a_step(self, switch):
        """Other events come between the start of a move, its probes and its end."""
        network = self.network
        if switch not in self.graces:
            network.carry_out(network.core.converge(TABLE, switch))
            if period := network.core.begin_grace(TABLE, switch):
                self.graces[switch] = period, 0
            return
        period, rounds = self.graces.pop(switch)
        if all(network.view.works(route) for route in period.wait.routes):
            for _ in range(count := self.rng.randint(1, 4)):
                network.probe(period.wait)
            if rounds + count < period.wait.rounds:
                self.graces[switch] = period, rounds + count
            else:
                network.carry_out(network.core.end_grace(period))

    def drain(self, switch):
        self.network.set_drained(self.network.drained ^ {self.rng.choice(["s2", "s3", "s4"])})

    def spoil_a_link(self, _):
        self.network.set_lossy(self.rng.sample(self.network.fabric.links, self.rng.randrange(2)))

    def restart(self, _):
        self.graces.clear()
        self.network.restart()

    def fail_or_revive(self, _):
        network = self.network
        name = self.rng.choice(sorted(network.down) or list(network.switches))
        self.graces.pop(name, None)
        if name in network.down:
            network.revive(name, is_empty=self.rng.random() < 0.5)
        else:
            network.fail(name)

    def cut_or_mend(self, _):
        network = self.network
        link = self.rng.choice(sorted(network.cut) or network.fabric.links)
        network.set_link(link, is_cut=link not in network.cut)

    def _rule_key(self):
        rng = self.rng
        mask = rng.getrandbits(5) | rng.getrandbits(5)
        priority = rng.choice(PRIORITIES)
        if self.network.kind in ("lpm", "exact"):
            length = 5 if self.network.kind == "exact" else mask.bit_count()
            mask = 31 & ~(31 >> length)
            priority = length + 1
        return Match(rng.getrandbits(5) & mask, mask), priority


EVENTS = [
    History.insert,
    History.insert,
    History.insert_a_batch,
    History.modify_or_delete,
    History.modify_or_delete,
    History.delete_a_batch,
    History.end_period,
    History.keep_keys_busy,
    History.start_a_layout,
    History.start_any_assignment,
    History.drain,
    History.spoil_a_link,
    *[History.take_a_step] * 6,
]
FAULTS = [History.restart, History.fail_or_revive, History.fail_or_revive, History.cut_or_mend]
