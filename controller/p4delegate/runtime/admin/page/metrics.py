"""The controller's status as Prometheus metrics."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from p4delegate.runtime.metrics import PREFIX
from p4delegate.troubles import troubles

_Sample = tuple[list[str], float]
_KINDS = "own", "aggregation", "hosted", "shortcuts"
_BY_TABLE = {
    "capacity": ("table_capacity", "Slots in the real table."),
    "rules": ("rules", "The application's rules, wherever they are."),
    "degraded": ("degraded_rules", "Rules that are in no table."),
    "lookups": ("lookups_total", "Packets of its own switch that met the table."),
    "detours": ("detours_total", "The detours that they took."),
    "detours_per_packet": ("detours_per_packet", "Over the last ten periods."),
}
_BY_SHARED_TABLE = {
    "entries": ("shared_entries", "A shared table's entries, without their copies."),
    "copies": ("shared_copies", "The slots that hold further copies of them."),
    "fewest_holders": ("shared_fewest_holders", "The switches that hold each entry at least."),
    "classes": ("shared_classes", "Its classes."),
    "class_slots": ("shared_class_slots", "The size of its class table."),
}


@dataclass(frozen=True, eq=False)
class StatusCollector(Collector):
    status: Mapping[str, Any]

    def collect(self) -> Iterator[Metric]:
        yield from self._of_the_network()
        switches = self.status["switches"].items()
        refused = (([name], its["refused"]) for name, its in switches)
        yield _family("refused_rules_total", "Rules refused for lack of room.", ["switch"], refused)
        running = (([name], its["state"] != "down") for name, its in switches)
        yield _family("switch_up", "1 if the switch answers.", ["switch"], running)

        tables = [([name, t], use) for name, its in switches for t, use in its["tables"].items()]
        for key, family in _BY_TABLE.items():
            yield _family(*family, ["switch", "table"], ((at, use[key]) for at, use in tables))
        kinds = (([*at, kind], use[kind]) for at, use in tables for kind in _KINDS)
        labels = ["switch", "table", "kind"]
        yield _family("table_entries", "Entries in the real table.", labels, kinds)

        shared = self.status["shared_tables"].items()
        for key, family in _BY_SHARED_TABLE.items():
            yield _family(*family, ["table"], (([name], its[key]) for name, its in shared))

    def _of_the_network(self) -> Iterator[Metric]:
        status, traffic = self.status, Counter[tuple[str, str]]()
        for name, meaning, value in (
            ("healthy", "1 if nothing is amiss.", not any(troubles(status))),
            ("in_charge", "0 once another controller has taken over.", status["in_charge"]),
            ("faulty_links", "Links that have failed their check.", len(status["link_faults"])),
        ):
            yield _family(name, meaning, [], [([], value)])
        for each in status["delegations"]:
            if each["bits_per_s"] is not None:
                traffic[each["owner"], each["remote"]] += each["bits_per_s"]
        detours = ((list(ends), bits) for ends, bits in traffic.items())
        yield _family("detour_bits_per_second", "Delegated traffic.", ["owner", "remote"], detours)


def _family(name: str, meaning: str, labels: list[str], samples: Iterable[_Sample]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"{PREFIX}_{name}", meaning, labels=labels)
    for values, number in samples:
        family.add_metric(values, number)
    return family
