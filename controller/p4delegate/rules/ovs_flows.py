"""Reads what `ovs-ofctl dump-flows` prints, and what `add-flows` takes."""

import functools
import re
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from p4delegate.files import numbered_lines, whole_number
from p4delegate.output import counted
from p4delegate.p4runtime.notation import parse_value
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.rules.classbench import (
    ROLES,
    Filter,
    fields_by_role,
    matches_of,
    role_set,
    table_for,
)
from p4delegate.rules.model import (
    FileRule,
    Filling,
    RuleFile,
    at_line,
    checked_call,
    checked_key,
    find_action,
    has_action,
)

_DEFAULT_PRIORITY = "32768"
_NO_TESTS = re.compile(
    r"cookie|duration|n_(offload_)?(packets|bytes)|(idle|hard)_(age|timeout)|importance"
    r"|send_flow_rem|check_overlap|reset_counts|no_\w+_counts"
)
_TIMEOUT = re.compile(r"\b(idle|hard)_timeout=0*[1-9]")
_IPV4 = 0x0800
_IPV6 = 0x86DD
_TRANSPORTS = {"tcp": 6, "udp": 17, "sctp": 132}
_SHORTHANDS = {
    "ip": {"eth_type": _IPV4},
    "ipv6": {"eth_type": _IPV6},
    "arp": {"eth_type": 0x0806},
    "rarp": {"eth_type": 0x8035},
    "mpls": {"eth_type": 0x8847},
    "icmp": {"eth_type": _IPV4, "nw_proto": 1},
    "icmp6": {"eth_type": _IPV6, "nw_proto": 58},
    **{name: {"eth_type": _IPV4, "nw_proto": number} for name, number in _TRANSPORTS.items()},
    **{f"{name}6": {"eth_type": _IPV6, "nw_proto": number} for name, number in _TRANSPORTS.items()},
}
_SYNONYMS = {
    "dl_type": "eth_type",
    "eth_src": "dl_src",
    "eth_dst": "dl_dst",
    "ip_src": "nw_src",
    "ip_dst": "nw_dst",
    "ip_proto": "nw_proto",
    **{f"{name}_{end}": f"tp_{end}" for name in _TRANSPORTS for end in ("src", "dst")},
}
_ADDRESSES = "nw_src", "nw_dst", "ipv6_src", "ipv6_dst"
_PREREQUISITES = {
    **dict.fromkeys(("nw_src", "nw_dst"), ("eth_type", (_IPV4,), "ip")),
    **dict.fromkeys(("ipv6_src", "ipv6_dst"), ("eth_type", (_IPV6,), "ipv6")),
    **dict.fromkeys(("nw_proto", "nw_tos"), ("eth_type", (_IPV4, _IPV6), "ip or ipv6")),
    **dict.fromkeys(("tp_src", "tp_dst"), ("nw_proto", (6, 17, 132), "tcp, udp or sctp")),
}
"""For each field, the test that it needs beside it. Otherwise Open vSwitch ignores the field, or
takes it for ARP's or ICMP's."""
_MATCHABLE = ROLES.keys() - {"tcp_flags"}
_REPLY = re.compile(r"(NX|OFP)ST_FLOW reply.*\):( flags=\S+)?")
_CACHE_SIZE = 4096  # the flows of a large dump repeat most of their words
_NO_VLAN = 0xFFFF
_DSCP_BITS = "0xfc"  # nw_tos leaves out the two bits of ECN
_MININET_PORT = re.compile(r'"?(s\d+)-eth([1-9]\d*)"?')
_NEW_MAC = r"(?:mod_dl_{0}:|set_field:(?=[0-9a-f:]+->eth_{0}))([0-9a-f:]{{17}})(?:->eth_{0})?"
_SENDS_NOTHING = re.compile(
    r"drop|clear_actions|strip_vlan|dec_\w+|(mod_\w+|set_\w+|push_\w+|pop_\w+|load|move|note)(:.*)?"
)
_ROUTE_PARAMETERS = ["port", "src_mac", "dst_mac"]


class _Flow(NamedTuple):
    match: Filter
    priority: int
    actions: str


def read_flows(
    text: str, source: object, tables: Sequence[TableSchema], filling: Filling
) -> RuleFile:
    """Reads flows. An action that the table has nothing like is an error, or gets `filling`'s.

    A flow that drops always gets an action that drops.
    """
    flows = list(_flows(text, source))
    file = RuleFile(source, warnings=_warnings(text, source))
    table = table_for([flow.match for flow in flows], tables, filling.call, source, "flows")
    fields = fields_by_role(table)
    replaced = 0
    if shift := any(flow.match.tests and not flow.priority for flow in flows):
        file.warnings.append(f"{source}: P4Runtime has no priority 0, so all are raised by 1")
    for flow in counted("Rules", flows, len(flows)):
        with at_line(source, flow.match.line):
            call = _call(flow.actions, flow.match.tests.get("in_port"))
            if call != "drop" and not _suits(table, call):
                if filling.action is None:
                    cause = f"{table.alias} has nothing like actions={flow.actions}"
                    raise ValueError(f"{cause}; choose one for such flows with --action")
                call = filling.action
                replaced += 1
            priority = flow.priority + shift
            for each in matches_of(flow.match, fields):
                is_table_miss = not each and not priority
                match, rank = (None, 0) if is_table_miss else checked_key(table, each, priority)
                action = checked_call(table, call)
                file.rules.append(FileRule(f"line {flow.match.line}", table, match, rank, action))
    if replaced:
        cause = f"have actions that {table.alias} lacks, and get {filling.action}"
        file.warnings.append(f"{source}: {replaced} of {len(flows)} flows {cause}")
    return file


def _warnings(text: str, source: object) -> list[str]:
    if _TIMEOUT.search(text):
        return [f"{source}: its flows are loaded without their timeouts, and stay"]
    return []


def _flows(text: str, source: object) -> Iterator[_Flow]:
    bridges = set[str]()
    for number, written in numbered_lines(text, source):
        line = written.partition("#")[0].strip()
        if not line or _REPLY.fullmatch(line):
            continue
        with at_line(source, number):
            bridges.update(bridge for bridge, _ in _MININET_PORT.findall(line))
            if len(bridges) > 1:
                names = " and ".join(sorted(bridges))
                raise ValueError(f"ports of {names} have no number here; dump with --no-names")
            yield _flow(number, line)


def _flow(number: int, line: str) -> _Flow:
    start, has_actions, actions = line.partition("actions=")
    if not has_actions:
        raise ValueError("a flow needs actions=")
    tests = _tests(start)
    if tests.pop("table", "0") != "0":
        raise ValueError(
            "only one table is read; dump it with `ovs-ofctl dump-flows BRIDGE table=0`"
        )
    priority = parse_value(tests.pop("priority", _DEFAULT_PRIORITY), 16)
    for name in sorted(tests.keys() - _MATCHABLE):
        raise ValueError(f"{name} cannot be matched here, and the flow would be wider without it")
    _check_prerequisites(tests)
    tests = {name: _pattern(name, value) for name, value in tests.items()}
    needs = set(tests)
    if needs.intersection(_ADDRESSES):  # whose width tells the family
        needs.remove("eth_type")
    return _Flow(Filter(number, tests, role_set(*needs)), priority, actions.strip())


def _tests(text: str) -> dict[str, str]:
    """Returns the value of each field in a flow's match, with the shorthands spelt out."""
    tests: dict[str, str] = {}
    for item in text.replace(",", " ").split():
        for field, text in _meaning(item):
            earlier = tests.setdefault(field, text)
            if earlier != text and not _is_same_number(earlier, text):
                raise ValueError(f"{item} gives {field} a second value")
    return tests


@functools.lru_cache(_CACHE_SIZE)
def _meaning(item: str) -> list[tuple[str, str]]:
    """Returns the fields that one item of a match gives values to, with those values."""
    if item in _SHORTHANDS:
        return [(field, str(number)) for field, number in _SHORTHANDS[item].items()]
    name, _, value = item.partition("=")
    if _NO_TESTS.fullmatch(name) or value == "*":
        return []
    return [(sys.intern(_SYNONYMS.get(name, name)), value)]


def _is_same_number(first: str, second: str) -> bool:
    try:
        return parse_value(first, 16) == parse_value(second, 16)
    except ValueError:
        return False


def _check_prerequisites(tests: dict[str, str]) -> None:
    for name in sorted(tests.keys() & _PREREQUISITES.keys()):
        field, values, words = _PREREQUISITES[name]
        if field not in tests or parse_value(tests[field], 16) not in values:
            raise ValueError(
                f"{name} cannot be matched here without {words}: in other flows,"
                " Open vSwitch ignores it, or means a field of ARP or ICMP"
            )


def _pattern(name: str, text: str) -> str:
    """Returns a field's value in our notation. Only an IP address may have a prefix length."""
    if name == "in_port":
        return _port(text)
    value, has_mask, mask = text.partition("/")
    if name == "dl_vlan" and parse_value(value, 16) == _NO_VLAN:
        raise ValueError("dl_vlan=0xffff, for frames without a tag, cannot be matched here")
    if name == "nw_tos" and not has_mask:
        return f"{value}&&&{_DSCP_BITS}"
    if not has_mask or (name in _ADDRESSES and mask.isdecimal()):
        return text
    return f"{value}&&&{mask}"


def _port(name: str) -> str:
    """Returns a port's number. Of all names, only Mininet's tell it: s1-eth2 is port 2."""
    if (number := whole_number(name)) is not None:
        return str(number)
    if found := _MININET_PORT.fullmatch(name):
        return found[2]
    raise ValueError(f"the port {name} has no number; dump with --no-names")


@functools.lru_cache(_CACHE_SIZE)
def _call(written: str, in_port: str | None) -> str:
    """Returns a flow's action in the built-in program's words, or "" if that has none."""
    actions = [each for each in re.split(r"[,\s]+", written.lower()) if each]
    if all(_SENDS_NOTHING.fullmatch(each) for each in actions):
        return "drop"
    *edits, last = actions
    if re.fullmatch(r"(output:)?controller(:\d+)?", last):
        return "" if edits else "punt"
    is_output = last.startswith("output:") or last.isdecimal() or _MININET_PORT.fullmatch(last)
    if not is_output or re.fullmatch(r"output:(normal|flood|all|in_port|local|.*\[.*)", last):
        return ""
    port = _port(last.removeprefix("output:"))
    if port == in_port and all(map(_SENDS_NOTHING.fullmatch, edits)):
        return "drop"  # Open vSwitch sends a packet back only with the action in_port
    if not edits:
        return f"forward {port}"
    macs = [re.search(_NEW_MAC.format(end), ",".join(edits)) for end in ("src", "dst")]
    if len(edits) == 3 and "dec_ttl" in edits and all(macs):
        return " ".join(["route", port, *(mac[1] for mac in macs if mac)])
    return ""


@functools.lru_cache(_CACHE_SIZE)
def _suits(table: TableSchema, call: str) -> bool:
    """Returns whether the table has the action, with parameters that mean what ours do."""
    if not has_action(table, call):
        return False
    name, *values = call.split()
    parameters = [parameter.name for parameter in find_action(table, name).parameters]
    if name == "route":
        return parameters == _ROUTE_PARAMETERS
    return len(parameters) == len(values) and all("port" in each.lower() for each in parameters)
