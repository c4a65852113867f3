"""Sets of rules over 32 bits, as pairs of a match and a priority."""

from p4delegate.model.match import KeyLayout, Match

LAYOUT = KeyLayout([("source", 16), ("destination", 16)])


def access_list(rng, count, wide_share):
    """Pairs of hosts; and below them, rules for one source or one destination, which all cross."""
    rules = {}
    while len(rules) < count:
        fields = {name: rng.getrandbits(16) for name in ("source", "destination")}
        is_wide = len(rules) < wide_share * count
        if is_wide:
            del fields[rng.choice(list(fields))]
        rules[LAYOUT.match(**fields)] = rng.randint(1, 1000) + 1000 * (not is_wide)
    return rng.sample(list(rules.items()), count)


def routes(rng, count):
    lengths = rng.choices([8, 12, 16, 20, 24, 32], [1, 2, 10, 20, 50, 17], k=2 * count)
    masks = [(1 << 32) - (1 << 32 - length) for length in lengths]
    found = {(Match(rng.getrandbits(32) & mask, mask), mask.bit_count() + 1): 0 for mask in masks}
    return [(Match(), 1), *found][:count]


def flows(rng, count):
    return [(Match(key, 2**32 - 1), 1) for key in rng.sample(range(1 << 32), count)]


def keys_for(network, rng, switch="s1"):
    """Returns a key from within every third of a switch's rules."""
    return [match.draw_key(32, rng) for match, _ in network.rules(switch)[::3]]


KINDS = {
    "an access list": (lambda rng, count: access_list(rng, count, 0.1), "ternary"),
    "routes": (routes, "lpm"),
    "flows": (flows, "exact"),
}
"""Each has a function that draws its rules, and the match kind of its table."""
