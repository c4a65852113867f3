"""All that is amiss in a controller's status, in words. Without any, the controller is healthy."""

from collections.abc import Iterator, Mapping
from typing import Any


def troubles(status: Mapping[str, Any]) -> Iterator[str]:
    yield from (f"The controller {problem}." for problem in status["problems"])
    for name, switch in status["switches"].items() if status["in_charge"] else ():
        problems = "; ".join(switch["problems"])
        if switch["state"] == "down":
            yield f"{name} is down: {problems}."
            if count := switch["rules"]:
                yield f"{name} may still be forwarding; its {count} rules count as degraded."
            continue
        if switch["state"] == "recovering":
            yield f"{name} is recovering."
        if problems:
            yield f"{name}: {problems}."
        if count := switch["degraded"]:
            yield f"{name} has {count} degraded rules: their packets are dropped."
    faults = status["link_faults"]
    yield from (f"No rule goes behind {' to '.join(f['ends'])}: {f['problem']}." for f in faults)
    for each in status["lossy_links"]:
        yield f"Detours over {' to '.join(each['ends'])} lose packets: {each['problem']}."
    faulty = [sorted(end.rpartition("-p")[0] for end in each["ends"]) for each in faults]
    cut = (pair for pair in status["cut_links"] if list(pair) not in faulty)
    yield from (f"The link between {a} and {b} is cut." for a, b in cut)
