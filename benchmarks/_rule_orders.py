"""Rule sets of every kind, as the core sees them, and the orders in which people load them."""

import functools
import gzip
import ipaddress
import os
import random
from pathlib import Path
from typing import NamedTuple

from benchmarks.rule_sets import read_rules
from p4delegate.model.match import Match
from p4delegate.pipeline.built_in_frames import LAYOUT

FOLDER = os.environ.get("P4DELEGATE_RULESETS")
ORDERS = "shuffled", "highest first", "lowest first", "by address"


class RuleSet(NamedTuple):
    rules: list
    """Each is a match and a priority."""
    kind: str
    """The match kind of its table."""
    width: int


def in_order(rules, order):
    """Rules of one priority keep the order of their file."""
    if order == "shuffled":
        return random.Random(0).sample(rules, len(rules))
    if order == "by address":
        return sorted(rules, key=lambda rule: (rule[0].value, rule[0].mask))
    return sorted(rules, key=lambda rule: rule[1], reverse=order == "highest first")


def names():
    files = sorted(Path(FOLDER).iterdir()) if FOLDER else []
    found = [p.name for p in files if p.name.endswith((".classbench", ".routes", ".prefixes.gz"))]
    return [*found, "IPv6 prefixes", "exact flows", "exact keys", "blocklist"]


@functools.lru_cache(1)
def rule_set(name, count=10_000):
    """`count` is for the sets that are drawn, or sampled."""
    rng = random.Random(1)
    if name == "IPv6 prefixes":
        return _prefixes(_ipv6_prefixes(rng, count), 128)
    if name in ("exact flows", "exact keys"):
        kind = "ternary" if name == "exact flows" else "exact"
        return RuleSet([(_flow(rng), 10) for _ in range(count)], kind, LAYOUT.width)
    if name == "blocklist":
        return RuleSet([(_blocked(rng), 10) for _ in range(count)], "ternary", LAYOUT.width)
    path = Path(FOLDER, name)
    if path.suffix == ".classbench":
        return RuleSet([key for key, _ in read_rules(path)], "ternary", LAYOUT.width)
    text = gzip.decompress(path.read_bytes()).decode() if path.suffix == ".gz" else path.read_text()
    lines = [line.split()[0] for line in text.splitlines() if line[:1].isdigit()]
    lines = [lines[n] for n in sorted(rng.sample(range(len(lines)), min(count, len(lines))))]
    networks = (ipaddress.ip_network(line, strict=False) for line in lines)
    return _prefixes([(int(each.network_address), each.prefixlen) for each in networks], 32)


def _prefixes(prefixes, width):
    masks = [(1 << width) - (1 << width - length) for length in range(width + 1)]
    rules = {
        (Match(value & masks[length], masks[length]), length + 1): 0 for value, length in prefixes
    }
    return RuleSet(list(rules), "lpm", width)


def _ipv6_prefixes(rng, count):
    """Allocations of /32 in a few registries' blocks, sites of /48 in those, and some between."""
    blocks = [0x2001, 0x2400, 0x2600, 0x2800, 0x2A00, 0x2A02]
    providers = [rng.choice(blocks) << 16 | rng.getrandbits(16) for _ in range(count // 5)]
    prefixes = dict.fromkeys([(0, 0), *((each << 96, 32) for each in providers)])
    while len(prefixes) < count:
        provider = providers[int(len(providers) * rng.random() ** 3)]
        length = rng.choice([36, 40, 44, 48, 48, 48, 48, 56, 64])
        prefixes[provider << 96 | rng.getrandbits(length - 32) << 128 - length, length] = None
    return list(prefixes)


def _flow(rng):
    ends = {name: rng.getrandbits(32) for name in ("ipv4_src", "ipv4_dst")}
    return LAYOUT.match(ether_type=0x0800, ip_proto=17, l4_src=rng.getrandbits(16), **ends)


def _blocked(rng):
    side = rng.choice(["ipv4_src", "ipv4_dst"])
    return LAYOUT.match(ether_type=0x0800, **{side: rng.getrandbits(32)})
