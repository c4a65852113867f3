"""Reads routing tables: what `ip route` and `bgpdump -m` print."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from p4delegate.files import numbered_lines, whole_number
from p4delegate.output import counted
from p4delegate.rules.model import RuleFile, at_line
from p4delegate.rules.next_hops import names_of
from p4delegate.rules.prefixes import Listed, Prefix, parse_prefix

_DISCARDING = "blackhole", "unreachable", "prohibit"
_NOT_FORWARDING = "local", "broadcast", "multicast", "anycast", "throw", "nat", "xresolve"
_FLAGS = re.compile(
    r"onlink|linkdown|dead|pervasive|notify|unresolved|(rt_)?(offload(_failed)?|trap)"
)
_WITH_A_VALUE = re.compile(
    r"from|tos|dsfield|table|metric|priority|preference|via|dev|nhid|weight|proto|protocol|scope"
    r"|src|realms?|pref|expires|error|mtu|advmss|window|rtt|rttvar|rto_min|ssthresh|cwnd|hoplimit"
    r"|initcwnd|initrwnd|reordering|features|quickack|congctl|fastopen_no_cookie|ttl-propagate"
)
_SELECTORS = {"from": ("all", "::/0", "0.0.0.0/0"), "tos": ("0", "0x00"), "dsfield": ("0", "0x00")}
"""The words that narrow a route to some of its prefix's packets, with the values that do not."""
# An encapsulation and a next hop's family belong to the next hop, and `lock` to a value.
_PASSED_OVER = re.compile(r"\bencap\s.*?(?=\s(via|dev)\s)|(?<=via\s)inet6?\s|\block\s")
_JSON_WORDS = {"gateway": "via", "prefsrc": "src"}
_NOT_WORDS = "type", "dst", "flags", "nexthops", "metrics", "flow", "encap", "nh_info", "cache"
"""The keys of `ip -j route` that are read apart, or that change neither match nor next hop."""
_COMMENT = re.compile("[#;]|//")
_SIGN_OF_IPV6 = re.compile(r" pref (low|medium|high)| via [0-9a-f]*:")
_CACHE_SIZE = 4096  # the routes of a large table have far fewer next hops
_LONGEST_ROUTE = 4000  # enough for a segment list of 64 IPv6 addresses
_ESTABLISHED = "6"  # RFC 6396, 4.4.1
_ORIGINS = {"IGP": 0, "EGP": 1}  # RFC 4271, 9.1.2.2: the lowest wins, and INCOMPLETE is 2
_USUAL_PREFERENCE = 100  # bgpdump prints 0 for a path that has none


class _Route(NamedTuple):
    line: int
    kind: str
    target: str
    settings: Mapping[str, str]
    is_ipv6: bool
    """Whether anything in its lines shows that it is."""
    next_hops: list[Mapping[str, str]]
    """The settings of each that is alive."""


def from_ip_route(text: str, file: RuleFile, keeps_next_hops: bool) -> Iterator[Listed]:
    """Yields the route that the kernel would use for each prefix of the main table."""
    return _best_routes(_joined_lines(text, file.source), file, "line", keeps_next_hops)


def from_ip_route_json(
    routes: list[Any], file: RuleFile, keeps_next_hops: bool
) -> Iterator[Listed]:
    """Does the same for the output of `ip -j route`."""
    lines = []
    for number, route in enumerate(routes, 1):
        with at_line(f"{file.source}: route {number}"):
            if not (isinstance(route, dict) and "dst" in route):
                raise ValueError('expected an object with "dst"')
            lines.append((number, f"{route.get('type', 'unicast')} {route['dst']} {_words(route)}"))
    return _best_routes(lines, file, "route", keeps_next_hops)


def _words(route: object) -> str:
    """Returns a route's or a next hop's JSON as `ip route` prints it after the prefix."""
    if not isinstance(route, dict):
        raise ValueError("a next hop should be an object, in braces")
    flags = route.get("flags", [])
    next_hops = route.get("nexthops", [])
    if not (isinstance(flags, list) and isinstance(next_hops, list)):
        raise ValueError('"flags" and "nexthops" should be lists')
    words = [*map(str, flags)]
    for key, value in route.items():
        if key == "via" and isinstance(value, dict):
            words += ["via", str(value.get("host"))]
        elif key not in _NOT_WORDS:
            words += [str(_JSON_WORDS.get(key, key)), str(value)]
    return " nexthop ".join([" ".join(words), *map(_words, next_hops)])


def _best_routes(
    lines: Iterable[tuple[int, str]], file: RuleFile, unit: str, keeps_next_hops: bool
) -> Iterator[Listed]:
    routes = []
    for number, line in lines:
        with at_line(f"{file.source}: {unit} {number}"):
            routes.append(_parse_route(number, line))
    named = [route for route in routes if route.target != "default"]
    is_all_ipv6 = bool(named) and all(route.is_ipv6 for route in named)
    in_main = [each for each in routes if each.settings.get("table", "main") in ("main", "254")]
    best: dict[Prefix, tuple[int, Listed, _Route]] = {}
    for route in counted("Routes", in_main, len(in_main)):
        if not route.next_hops:
            continue
        with at_line(f"{file.source}: {unit} {route.line}"):
            listed = _listed(route, is_all_ipv6)
            metric = _metric(route)
        if listed.prefix not in best or metric < best[listed.prefix][0]:
            best[listed.prefix] = metric, listed, route
    if others := len(routes) - len(in_main):
        note = "routes are in other tables than main, and are left out"
        file.warnings.append(f"{file.source}: {others} {note}")
    if keeps_next_hops and (count := sum(len(r.next_hops) > 1 for *_, r in best.values())):
        note = "routes have several next hops, and keep only the first that is alive"
        file.warnings.append(f"{file.source}: {count} {note}")
    return (listed for _, listed, _ in best.values())


def _joined_lines(text: str, source: object) -> Iterator[tuple[int, str]]:
    """Yields each route on one line, with the further lines that give its next hops."""
    first = 0
    parts: list[str] = []
    for number, written in numbered_lines(text, source):
        line = " ".join(_COMMENT.split(written, 1)[0].replace("\\", " ").split())
        if parts and line.startswith("nexthop "):
            parts.append(line)
        elif line and line != "cache":
            if parts:
                yield first, " ".join(parts)
            first = number
            parts = [line]
    if parts:
        yield first, " ".join(parts)


def _parse_route(number: int, line: str) -> _Route:
    own, *next_hops = line.split(" nexthop ")
    if max(map(len, [own, *next_hops])) > _LONGEST_ROUTE:
        raise ValueError(f"no route or next hop is longer than {_LONGEST_ROUTE:,} characters")
    words = _PASSED_OVER.sub("", own).split()
    has_kind = len(words) > 1 and words[0] in ("unicast", *_DISCARDING, *_NOT_FORWARDING)
    kind = words.pop(0) if has_kind else "unicast"
    target = "".join(words[:1])
    if target != "default":
        parse_prefix(target)
    settings = _settings(*words[1:])
    paths = [_settings(*_PASSED_OVER.sub("", each).split()) for each in next_hops] or [settings]
    alive = [each for each in paths if "dead" not in each and "dead" not in settings]
    is_ipv6 = ":" in target or _SIGN_OF_IPV6.search(line)
    return _Route(number, kind, target, settings, bool(is_ipv6), alive)


@functools.lru_cache(_CACHE_SIZE)
def _settings(*words: str) -> Mapping[str, str]:
    """Returns what follows a route's prefix. An unknown word may narrow it, and so is an error."""
    settings = {}
    rest = iter(words)
    for word in rest:
        if _FLAGS.fullmatch(word):
            settings[word] = ""
        elif _WITH_A_VALUE.fullmatch(word) and (value := next(rest, None)):
            settings[word] = value
        else:
            raise ValueError(f"{word!r} is not known in a route, or lacks its value; take it out")
    return settings


def _listed(route: _Route, is_all_ipv6: bool) -> Listed:
    for word, harmless in _SELECTORS.items():
        if word in route.settings and route.settings[word] not in harmless:
            raise ValueError(
                f"this route is only for packets with `{word} {route.settings[word]}`, which a"
                " prefix cannot say; take it out, or write the rules as CSV"
            )
    if route.kind in _NOT_FORWARDING:
        raise ValueError(f"a {route.kind} route neither forwards nor drops; take it out")
    target = route.target
    if target == "default":
        has_ipv4_gateway = "." in route.next_hops[0].get("via", "")
        is_ipv6 = route.is_ipv6 or (is_all_ipv6 and not has_ipv4_gateway)
        target = "::/0" if is_ipv6 else "0.0.0.0/0"
    next_hop = names_of(route.next_hops[0].get("via"), route.next_hops[0].get("dev"))
    return Listed(route.line, parse_prefix(target), route.kind in _DISCARDING, next_hop=next_hop)


def _metric(route: _Route) -> int:
    words = (word for word in ("metric", "priority", "preference") if word in route.settings)
    text = route.settings.get(next(words, "metric"), "0")
    if (metric := whole_number(text)) is None:
        raise ValueError(f"the metric {text} is not a number")
    return metric


class _Path(NamedTuple):
    """One way to a prefix. Of two, the lesser is the better."""

    reluctance: int = 0
    """The local preference, negated."""
    length: int = 0
    origin: int = 0
    next_hop: str = ""
    id: str = ""
    """As in RFC 7911. It is empty if the peer sends none."""


class _Peer:
    """The routes that one BGP peer announces."""

    def __init__(self) -> None:
        self.paths: dict[Prefix, tuple[_Path, ...]] = {}

    def announce(self, prefix: Prefix, path: _Path) -> None:
        """Takes a path, in place of any with the same id."""
        others = (each for each in self.paths.get(prefix, ()) if each.id != path.id)
        self.paths[prefix] = (*others, path)

    def withdraw(self, prefix: Prefix, path_id: str) -> None:
        """Forgets one path, or without an id all of them."""
        paths = self.paths.pop(prefix, ())
        if path_id and (left := tuple(each for each in paths if each.id not in (path_id, ""))):
            self.paths[prefix] = left


def from_bgpdump(text: str, file: RuleFile, keeps_next_hops: bool) -> Iterator[Listed]:
    """Yields the prefixes that some peer still announces at the end, each with its best path."""
    peers = defaultdict[str, _Peer](_Peer)
    first_lines: dict[Prefix, int] = {}
    for number, line in numbered_lines(text, file.source):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        with at_line(file.source, number):
            if prefix := _apply([cell.strip() for cell in line.split("|")], peers, keeps_next_hops):
                first_lines.setdefault(prefix, number)
    best: dict[Prefix, _Path] = {}
    for peer in peers.values():
        for prefix, paths in peer.paths.items():
            best[prefix] = min(best.get(prefix, paths[0]), *paths)
    for prefix, first_line in first_lines.items():
        if prefix in best:
            yield Listed(first_line, prefix, next_hop=names_of(best[prefix].next_hop, None))


def _path(path_id: str, attributes: list[str]) -> _Path:
    """Reads the cells from the AS path on. A set of ASes counts as one, a confederation as none."""
    if len(attributes) < 4 or not attributes[2]:
        raise ValueError("the line is cut short before its next hop and local preference")
    as_path, origin, next_hop, written = attributes[:4]
    if (preference := whole_number(written or "0")) is None:
        raise ValueError(f"the local preference {written} is not a number")
    length = len(re.sub(r"\([^()]*\)|\[[^][]*]", "", as_path).split())
    reluctance = -(preference or _USUAL_PREFERENCE)
    return _known_path(reluctance, length, _ORIGINS.get(origin, len(_ORIGINS)), next_hop, path_id)


_known_path = functools.lru_cache(_CACHE_SIZE)(_Path)  # equal paths share their memory


def _apply(
    cells: list[str], peers: defaultdict[str, _Peer], keeps_next_hops: bool
) -> Prefix | None:
    """Applies one line of bgpdump's to its peer. Returns the prefix, if the line has one."""
    has_path_id = cells[0].endswith("_AP")
    cell_counts = {"STATE": 7, "W": 6 + has_path_id, "A": 7 + has_path_id, "B": 7 + has_path_id}
    if len(cells) < 6 or cells[2] not in cell_counts:
        raise ValueError("expected TYPE|TIME|A, B or W|PEER|AS|PREFIX")
    source, _, event, peer, *_ = cells
    if len(cells) < cell_counts[event] or (event != "STATE" and "/" not in cells[5]):
        raise ValueError("the line is cut short")
    if "_LOCAL" in source:
        raise ValueError("the collector itself sent this, and no peer; take such lines out")
    if event == "STATE":
        if (cells[5] == _ESTABLISHED) != (cells[6] == _ESTABLISHED):
            peers.pop(peer, None)  # a session's routes end with it (RFC 4271, 8.2.2)
        return None
    prefix = parse_prefix(cells[5])
    path_id = cells[6] if has_path_id else ""
    if event == "W":
        peers[peer].withdraw(prefix, path_id)
    elif keeps_next_hops:
        peers[peer].announce(prefix, _path(path_id, cells[6 + has_path_id :]))
    else:
        peers[peer].announce(prefix, _known_path(id=path_id))
    return prefix
