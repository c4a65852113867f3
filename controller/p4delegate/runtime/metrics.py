"""What the controller counts and times of its own work, for Prometheus."""

from prometheus_client import CollectorRegistry, Counter, Histogram

PREFIX = "p4delegate"
_SECONDS = 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self.updates = self._counter("updates", "Applications' updates.", "switch", "result")
        self.write_seconds = self._histogram("write_seconds", "Of a batch of updates.", "switch")
        self.planning_seconds = self._histogram("planning_seconds", "Of one plan.", "planner")
        self.planning_failures = self._counter("planning_failures", "Late ones too.", "planner")
        self.moved_rules = self._counter("moved_rules", "By owner; if shared, by holder.", "switch")
        self.switch_updates = self._counter("switch_updates", "Moves included, by owner.", "switch")
        self.link_checks = self._counter("link_checks", "Of far ends and frame sizes.", "result")

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(name, meaning, labels, PREFIX, registry=self.registry)

    def _histogram(self, name: str, meaning: str, *labels: str) -> Histogram:
        return Histogram(name, meaning, labels, PREFIX, registry=self.registry, buckets=_SECONDS)
