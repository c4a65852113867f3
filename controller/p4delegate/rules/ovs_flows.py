"""Reads what `ovs-ofctl dump-flows` prints, and what `add-flows` takes."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from p4delegate.files import whole_number
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.rules.classbench import ROLES, Filter, fields_by_role, matches_of, table_for
from p4delegate.rules.model import (
    FileRule,
    Filling,
    RuleFile,
    at_line,
    has_action,
    make_entry,
    parse_call,
)

_DEFAULT_PRIORITY = "32768"
_NO_TESTS = re.compile(
    r"cookie|duration|n_\w+|(idle|hard)_(age|timeout)|importance"
    r"|send_flow_rem|check_overlap|reset_counts|no_\w+_counts"
)
_IPV4, _IPV6 = "0x0800", "0x86dd"
_SHORTHANDS = {
    "ip": (_IPV4, ""),
    "ipv6": (_IPV6, ""),
    "arp": ("0x0806", ""),
    "rarp": ("0x8035", ""),
}
_SHORTHANDS |= {"icmp": (_IPV4, "1"), "icmp6": (_IPV6, "58"), "mpls": ("0x8847", "")}
_SHORTHANDS |= {
    name + suffix: (family, number)
    for name, number in (("tcp", "6"), ("udp", "17"), ("sctp", "132"))
    for suffix, family in (("", _IPV4), ("6", _IPV6))
}
_SYNONYMS = {"dl_type": "eth_type", "eth_src": "dl_src", "eth_dst": "dl_dst"}
_SYNONYMS |= {"ip_src": "nw_src", "ip_dst": "nw_dst", "ip_proto": "nw_proto"}
_SYNONYMS |= {f"{p}_{end}": f"tp_{end}" for p in ("tcp", "udp", "sctp") for end in ("src", "dst")}
_PORT = r'"?(?:[\w.-]*eth)?(\d+)"?'  # Mininet's s1-eth2 is port 2
_NEW_MAC = r"(?:mod_dl_{0}:|set_field:(?=[0-9a-f:]+->eth_{0}))([0-9a-f:]{{17}})(?:->eth_{0})?"


class _Flow(NamedTuple):
    match: Filter
    priority: int
    actions: str


def read_flows(
    text: str, source: object, tables: Sequence[TableSchema], filling: Filling
) -> RuleFile:
    """An action that the table has no equivalent of is an error, unless `filling` has one."""
    flows, file, replaced = list(_flows(text, source)), RuleFile(source), 0
    table = table_for([flow.match for flow in flows], tables, filling.call, source, "flows")
    fields = fields_by_role(table)
    if shift := any(flow.match.tests and not flow.priority for flow in flows):
        file.warnings.append(f"{source}: P4Runtime has no priority 0, so all are raised by 1")
    for match, priority, actions in flows:
        with at_line(source, match.line):
            if not has_action(table, call := _call(actions)):
                if filling.action is None:
                    cause = f"{table.alias} has nothing like actions={actions}"
                    raise ValueError(f"{cause}; choose one for such flows with --action")
                call, replaced = filling.action, replaced + 1
            for each in matches_of(match, fields):
                key = each if each or priority + shift else None  # a table-miss flow
                entry = make_entry(table, key, priority + shift, *parse_call(table, call))
                file.rules.append(FileRule(f"line {match.line}", entry))
    if replaced:
        cause = f"have actions that {table.alias} lacks, and get {filling.action}"
        file.warnings.append(f"{source}: {replaced} of {len(flows)} flows {cause}")
    return file


def _flows(text: str, source: object) -> Iterator[_Flow]:
    for number, line in enumerate(text.splitlines(), 1):
        line = line.partition("#")[0].strip()
        if line and not re.match(r"(NX|OFP)ST_FLOW", line):
            with at_line(source, number):
                yield _flow(number, line)


def _flow(number: int, line: str) -> _Flow:
    start, has_actions, actions = line.partition("actions=")
    if not has_actions:
        raise ValueError("a flow needs actions=")
    tests = dict[str, str]()
    for name, _, value in (item.partition("=") for item in start.replace(",", " ").split()):
        if name in _SHORTHANDS:
            tests |= dict(
                zip(("eth_type", "nw_proto"), filter(None, _SHORTHANDS[name]), strict=False)
            )
        elif not _NO_TESTS.fullmatch(name):
            tests[_SYNONYMS.get(name, name)] = re.sub("/(?=[0-9a-f]{2}:)", "&&&", value)
    if tests.pop("table", "0") != "0":
        raise ValueError(
            "only one table is read; dump it with `ovs-ofctl dump-flows BRIDGE table=0`"
        )
    if (priority := whole_number(tests.pop("priority", _DEFAULT_PRIORITY))) is None:
        raise ValueError("the priority is not a number")
    for name in tests.keys() - (ROLES.keys() - {"tcp_flags"}):
        raise ValueError(f"{name} cannot be matched here, and the flow would be wider without it")
    if "in_port" in tests:
        if not (port := re.fullmatch(_PORT, tests["in_port"])):
            raise ValueError(f"the port {tests['in_port']} has no number; dump with --no-names")
        tests["in_port"] = port[1]
    is_implied = tests.keys() & {"nw_src", "nw_dst", "ipv6_src", "ipv6_dst"}
    needs = tests.keys() - ({"eth_type"} if is_implied else set())
    return _Flow(Filter(number, tests, needs), priority, actions.strip())


def _call(actions: str) -> str:
    """In the built-in program's words. Empty if it has none for them."""
    text, output = actions.lower().replace(" ", ""), f"(?:output:)?{_PORT}"
    if text in ("", "drop"):
        return "drop"
    if re.fullmatch(r"(output:)?controller(:\d+)?", text):
        return "punt"
    if found := re.fullmatch(output, text):
        return f"forward {found[1]}"
    *edits, last = text.split(",")
    macs = [re.search(_NEW_MAC.format(end), text) for end in ("src", "dst")]
    if (
        (found := re.fullmatch(output, last))
        and len(edits) == 3
        and "dec_ttl" in edits
        and all(macs)
    ):
        return " ".join(["route", found[1], *(mac[1] for mac in macs if mac)])
    return ""
