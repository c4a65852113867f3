"""A link's delay, bandwidth and loss, with or without their units."""

import re
from collections.abc import Mapping

_QUANTITY = re.compile(r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*(\S*)")
_MILLISECONDS = {"": 1, "ms": 1, "us": 1e-3, "µs": 1e-3, "s": 1e3}
_MEGABITS = {"": 1.0} | {
    prefix + unit: factor
    for prefix, factor in (("k", 1e-3), ("m", 1), ("g", 1e3))
    for unit in ("", "bit", "bps", "bit/s")
}


def delay_ms(value: object) -> float:
    return _read(value, _MILLISECONDS, 60_000, "a delay, such as 5 or '5ms'") or 0


def mbps(value: object) -> float | None:
    rate = _read(value, _MEGABITS, 1e7, "a bandwidth in Mbit/s")
    if rate == 0:
        raise ValueError(f"{value!r} is not a bandwidth in Mbit/s")
    return rate


def loss_pct(value: object) -> float:
    return _read(value, {"": 1, "%": 1}, 100, "a loss in per cent") or 0


def _read(value: object, units: Mapping[str, float], most: float, what: str) -> float | None:
    text = "" if value is None else str(value).strip().lower()
    if not text:
        return None
    found = _QUANTITY.fullmatch(text)
    if not found or found[2] not in units or (number := float(found[1]) * units[found[2]]) > most:
        raise ValueError(f"{value!r} is not {what}")
    return int(number) if number.is_integer() else number
