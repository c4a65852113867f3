"""The model network, with a table that all its switches share."""

from dataclasses import replace

from p4delegate.core.events import MemberFindings, SharedFindings
from p4delegate.model.sharing import entry_id_of, rule_id_for
from p4delegate.model.writes import HOME_SCOPE, Op, PermitWrite
from tests.support.model_network import KINDS, TABLE, ModelNetwork
from tests.support.model_switches import DROPPED, Packet


class SharedNetwork(ModelNetwork):
    def __init__(self, network, *arguments, kind="lpm", width=16, classes=1 << 20, **options):
        self.numbers = {name: 3 * number for number, name in enumerate(network[1])}
        self.class_slots = classes
        options.setdefault("max_hops", 7)
        super().__init__(network, *arguments, kind=kind, width=width, **options)
        has_priorities = kind in KINDS[:2]
        self.switches.member_bits = {
            name: has_priorities << width + number for name, number in self.numbers.items()
        }
        self.has_slots_for_aggregation_rules = False
        self.recover(self.switches.keys())

    def _start_core(self):
        plain = self._table
        self._table = lambda: replace(plain(), members=self.numbers, classes=self.class_slots)
        shut = getattr(self, "_shut", set())
        super()._start_core()
        self._shut = shut

    def _last_rule_id(self):
        return max(0, entry_id_of(super()._last_rule_id()))

    def _counted_rule(self, packet):
        return rule_id_for(packet.rule_id, self.numbers[packet.home])

    def _singles(self, write):
        if isinstance(write, PermitWrite) and write.op is Op.DELETE:
            names = write.switch, write.detour.route.remote
            permits = [self.switches[name].permits for name in names if name not in self.down]
            return [lambda its=its: its.discard(write.detour[:2]) for its in permits]
        return super()._singles(write)

    def let_packets_go_on(self):
        """A member that counts as down may still forward. It may drop a packet, but not err."""
        super().let_packets_go_on()
        for name in sorted(self.down) if self.keys else ():
            packet = Packet(name, self.rng.choice(self.keys))
            for _ in self.switches.journey(packet):
                pass
            assert packet.result in {DROPPED, *self._possible_results(packet)}, packet
            self.counts[self._counted_rule(packet)] += 1

    def probe(self, grace):
        """A probe also stays behind the packets whose route is the first part of its own."""
        assert all(map(self._works, grace.routes))
        for packet in list(self._packets):
            ports = [route.ports for route in grace.routes if route.switches[0] == packet.home]
            if ports and packet.route is None:
                self._go_on(packet)
            if packet.route and any(packet.route.ports == e[: packet.route.hops] for e in ports):
                self._go_on(packet)

    def _go_on(self, packet):
        """Takes a packet to the start of its next detour, or to its end."""
        taken = len(packet.routes)
        while not packet.is_done and len(packet.routes) == taken and self._advance(packet):
            pass

    def recover(self, suspects, shut=()):
        self.core.set_down(self.down)
        self._shut |= set(shut)
        self.has_had_faults |= bool(self._uncertain)
        if not self.view.concerned(TABLE, set(suspects) | self.view.unrecovered()):
            return
        up = sorted(self.switches.keys() - self.down)
        recovery = self.core.recover_shared(TABLE, self._shared_findings(up))
        for _ in recovery.build():
            pass
        for rules in self.journal.values():
            rules |= {key: recovery.renumbered.get(rule.id, rule) for key, rule in rules.items()}
        outcome = self.core.finish_shared_recovery(recovery)
        for name in up:
            self.switches[name].permits &= {each[:2] for each in self.view.detours(TABLE)}
        self.carry_out(outcome)
        for name in up:
            self._uncertain.pop(name, None)
            counts = self.switches[name].counts
            for cell in counts.keys() - {rule.cell for rule in self.journal[name].values()}:
                del counts[cell]
        self._shut = set()

    def _shared_findings(self, up):
        members = {
            name: MemberFindings(
                list(self.switches[name].entries.values()),
                list(self.switches[name].directory.values()),
                dict(self.switches[name].classes),
                self._cells,
                self.class_slots,
            )
            for name in up
        }
        detours = {entry.detour for each in members.values() for entry in each.directory}
        void = {
            each
            for each in detours | self.view.detours(TABLE)
            for name in (each.route.switches[0], each.route.remote)
            if each.route.hops and each[:2] not in self.switches[name].permits
        }
        rules = {name: sorted(its.values()) for name, its in self.journal.items()}
        return SharedFindings(rules, members, void)

    @property
    def sharing(self):
        return self.view.sharing(TABLE)

    def check_the_books(self):
        """Compares what the core believes, and the counters, with the switches."""
        for name in self.switches.keys() - self.down:
            switch = self.switches[name]
            assert self.view.used(TABLE, name) == len(switch.entries)
            assert set(self.view.entries(TABLE, name)[HOME_SCOPE]) == set(switch.entries.values())
            assert self.view.directory(TABLE, name) == set(switch.directory.values())
            assert self.view.classes(TABLE, name) == switch.classes
            assert len(switch.classes) <= self.class_slots
            for rule in self.journal[name].values():
                assert not rule.cell or switch.counts[rule.cell] == self.counts[rule.id]
