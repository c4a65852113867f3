"""The controller's status, as `status --json`, the live page and the metrics have it."""

import asyncio
from collections import defaultdict

from p4delegate.core.view import DelegationFacts, TableUse
from p4delegate.p4runtime.notation import format_match
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.admin.history import History
from p4delegate.runtime.admin.status_socket import Json
from p4delegate.runtime.persistence.charge import Charge
from p4delegate.runtime.southbound.link_watch import CPU_PORT, LinkWatch
from p4delegate.runtime.southbound.network import LiveNetwork, Recovering
from p4delegate.runtime.southbound.real_switch import OVERRULED
from p4delegate.runtime.southbound.suspects import ALL_TABLES
from p4delegate.runtime.states.links import LinkState
from p4delegate.sharing_report import sharing_as_json
from p4delegate.troubles import troubles

_PAGE_WAIT_S = 10


class Status:
    def __init__(
        self, network: LiveNetwork, history: History, links: LinkWatch, charge: Charge
    ) -> None:
        self._network, self._view, self._history = network, network.core.view, history
        self._links, self._charge = links, charge

    def for_the_page(self, loop: asyncio.AbstractEventLoop) -> Json:
        """For a thread other than the controller's `loop`."""

        async def collect() -> Json:
            status = self.now()
            return status | {
                "troubles": list(troubles(status)),
                "links": sorted({(link.a.switch, link.b.switch) for link in self._network.links}),
                "fill": list(self._history.fill),
                "decisions": [each._asdict() for each in self._history.decisions],
            }

        return asyncio.run_coroutine_threadsafe(collect(), loop).result(_PAGE_WAIT_S)

    def failed_checks(self) -> list[str]:
        """What is wrong with the network as it was built or configured, or with our place in it."""
        switches = self._network.switches.values()
        return [
            *[f"this controller {self._charge.lost}"] * bool(self._charge.lost),
            *(
                f"{real.name}: {real.doubts[CPU_PORT]}"
                for real in switches
                if CPU_PORT in real.doubts
            ),
            *(
                f"no rule goes behind {link}: {problem}"
                for link, problem in self._links.problems(LinkState.FAULTY).items()
            ),
        ]

    def now(self) -> Json:
        """Returns the status. A rule counts as degraded for as long as its packets are dropped."""
        view = self._view
        switches = {}
        delegations = []
        working: list[DelegationFacts] = []
        dropping = defaultdict[tuple[str, str], list[DelegationFacts]](list)
        for each in view.delegations():
            (working if view.works(each.route) else dropping[each.table, each.owner]).append(each)
        states = dict.fromkeys(view.obstacles.drained, "drained")
        states |= {name: "recovering" for name in self._network.switches if self._has_to_wait(name)}
        states |= dict.fromkeys(self._not_forwarding(), "down")
        for name in self._network.switches:
            uses: dict[str, Json] = {
                t.visible.name: self._use(t.key, name)._asdict()
                | self._network.traffic.tables[name, t.key].facts()
                | {"is_moving": view.is_migrating(t.key, name), "is_shared": bool(t.classes)}
                for t in self._network.tables(name)
            }
            problems = self._problems(name)
            for woven in self._network.tables(name):
                use = uses[woven.visible.name]
                regions = use["degraded_regions"] = [
                    {"region": _region(woven, each), "rules": view.rules_behind(each)}
                    for each in dropping[woven.key, name]
                ]
                use["degraded"] = max(use["degraded"], sum(each["rules"] for each in regions))
                if woven.classes and regions and not use["degraded"]:
                    problems.append(
                        f"it cannot reach some entries of the shared table {woven.visible.name},"
                        " and drops their packets"
                    )
            totals = {count: sum(use[count] for use in uses.values()) for count in TableUse._fields}
            facts: Json = {"state": states.get(name, "up"), "refused": self._history.refused[name]}
            facts["recovering"] = [
                {"table": each.name, "stage": each.stage, "done": each.done, "total": each.total}
                for each in self._recoveries(name)
            ]
            facts["full_tables"] = dict(self._network.switches[name].full_tables)
            switches[name] = facts | totals | {"problems": problems, "tables": uses}
        for each in working:
            if (table := self._network.switches[each.owner].program.by_key.get(each.table)) is None:
                continue
            bits_per_s = round(each.bits / self._network.config.period_s)
            delegations.append(
                {
                    "id": each.id,
                    "table": table.visible.name,
                    "owner": each.owner,
                    "remote": each.route.remote,
                    "route": each.route.switches,
                    "delay_ms": each.route.delay_ms,
                    "region": _region(table, each),
                    "rules": each.rules,
                    "bits_per_s": None if table.classes else bits_per_s,
                    "added_bytes": table.added_bytes,
                }
            )
        unusable = self._network.availability.links_in(LinkState.CUT, LinkState.FAULTY)
        return {
            "planner": self._network.config.planner,
            "in_charge": not self._charge.lost,
            "problems": self._own_problems(),
            "switches": switches,
            "delegations": delegations,
            "shared_tables": self._shared_tables(),
            "links": [[str(link.a), str(link.b)] for link in self._network.links],
            "link_faults": self._links_in(LinkState.FAULTY),
            "lossy_links": self._links_in(LinkState.LOSSY),
            "cut_links": [[link.a.switch, link.b.switch] for link in unusable],
        }

    def _shared_tables(self) -> dict[str, Json]:
        """Returns the state of each shared table, by name.

        Switches that run different programs may each share a table of one name. The later of those
        tables then have their first member's name added.
        """
        network = self._network
        tables = {table.key: table for name in network.switches for table in network.tables(name)}
        shared: dict[str, Json] = {}
        for key, table in tables.items():
            if facts := self._view.sharing(key):
                name = table.visible.name
                if name in shared:
                    name += f" on {min(facts.members)}"
                shared[name] = sharing_as_json(facts)
        return shared

    def _links_in(self, state: LinkState) -> list[Json]:
        problems = self._links.problems(state).items()
        return [{"ends": [str(k.a), str(k.b)], "problem": problem} for k, problem in problems]

    def _own_problems(self) -> list[str]:
        """Returns what is amiss with the controller itself, each as a sentence's predicate."""
        problems = [*filter(None, [self._charge.lost]), *self._network.problems.values()]
        if not self._network.config.may_delegate and self._links.found:
            problems.append(f"says that {self._links.advice()}")
        return problems

    def _recoveries(self, switch: str) -> list[Recovering]:
        """Those of its large tables that writes have to wait for."""
        suspects, recovering = self._network.writer.suspects, self._network.recovering
        return [each for key, each in recovering.items() if not suspects.are_clear(key, {switch})]

    def _has_to_wait(self, switch: str) -> bool:
        """For the recovery of a large table, or for a small one's that comes after it."""
        is_suspect = not self._network.writer.suspects.are_clear(ALL_TABLES, {switch})
        return is_suspect and bool(self._network.recovering)

    def _use(self, table: str, switch: str) -> TableUse:
        recovering = self._network.recovering.get(table)
        before = recovering.uses.get(switch) if recovering else None
        return before or self._view.detailed_use(table, switch)

    def _not_forwarding(self) -> set[str]:
        """As far as the controller can tell."""
        unready = (
            n for n, real in self._network.switches.items() if not (real.is_up and real.is_open)
        )
        return {*self._view.obstacles.down, *unready, *self._network.returning}

    def _problems(self, name: str) -> list[str]:
        real = self._network.switches[name]
        if not real.is_up:
            return [real.problem]
        progress = [
            f"{each.name} is being recovered: {each.stage}"
            + f", {each.done:,} of {each.total:,}" * bool(each.total)
            for each in self._recoveries(name)
        ]
        if name in self._not_forwarding():
            return ["it is being filled", *progress]
        doubts = [*real.doubts.values(), *[OVERRULED] * (not real.is_primary)]
        if name in self._links.without_links():
            doubts.append("no link to another switch has been found yet")
        return [*progress, *doubts]


def _region(table: WovenTable, delegation: DelegationFacts) -> str:
    return format_match(table.visible.layout, delegation.entry.cover.region)
