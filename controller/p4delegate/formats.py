"""Tells a text's format from its content."""

import re
from enum import Enum, auto
from pathlib import Path

from p4delegate.errors import InputError
from p4delegate.files import read_text, read_unpacked

TOPOLOGIES = "the tutorials' or p4-utils' JSON, node-link JSON, GraphML, GML and SNDlib"
RULE_FILES = (
    "CSV with a column action, the tutorials' JSON, simple_switch_CLI commands, ClassBench,"
    " lists of prefixes, and what ip route (also -j), bgpdump -m and ovs-ofctl dump-flows print"
)
_LOOKED_AT = 100_000


class Format(Enum):
    """The kinds of text that are told apart. `_NOT_READ` lists those that are only named."""

    JSON = auto()
    SNDLIB = auto()
    GRAPHML = auto()
    GML = auto()
    CLASSBENCH = auto()
    COMMANDS = auto()
    FLOWS = auto()
    SHEET = auto()
    PREFIXES = auto()
    IP_ROUTE = auto()
    BGPDUMP = auto()
    OVS = auto()
    MRT = auto()
    CISCO_ACL = auto()
    IPTABLES = auto()
    IP_ROUTE_JSON = auto()
    UNKNOWN = auto()

    @property
    def is_graph(self) -> bool:
        return self in (Format.SNDLIB, Format.GRAPHML, Format.GML)


_ADDRESS = r"(\d{1,3}(\.\d{1,3}){3}|[0-9a-f]{0,4}:[0-9a-f]{0,4}:[0-9a-f:.]{0,40})"
_ROUTE = rf"(default|{_ADDRESS}(/\d+)?)"
_MRT = rb".{4}\x00[\x0c\x0d\x10\x11]\x00[\x00-\x0c]\x00"  # RFC 6396: time, type, subtype, length
_COMMANDS = "table|act_prof|mc|mirroring|meter|register|counter|pvs|set_queue|set_crc(16|32)"
_OPENFLOW_FIELDS = "in_port|eth_type|(dl|nw|tp)_[a-z_]+"
_SIGNS = {
    Format.IP_ROUTE_JSON: r'\A\s*\[\s*\{[^{}]*"dst"\s*:',
    Format.JSON: r"\A(\s|//[^\n]*\n|#[^\n]*\n|/\*([^*]|\*(?!/))*\*/)*[{\[]",
    Format.SNDLIB: r"\A\s*\?SNDlib|^NODES\s*\(|\A\s*<.*<(\w+:)?networkStructure",
    Format.GRAPHML: r"\A\s*<",
    Format.GML: r"^[ \t]*graph\s*\[",
    Format.OVS: r"^[^#\n]{0,2000}(^|[ ,])actions=|\A\s*(NX|OFP)ST_FLOW",
    Format.BGPDUMP: r"^(TABLE_DUMP2?|BGP4MP)\w*\|",
    Format.IPTABLES: r"^\*(filter|nat|mangle|raw)\s*$|^(\[\d+:\d+] )?-A \S+ [^\n]*-j ",
    Format.CISCO_ACL: r"^[ \t]*((ip|ipv6) )?access-list |^[ \t]*(\d+ )?(permit|deny) +\w+ +\S",
    Format.CLASSBENCH: rf"\A(\s|#[^\n]*\n)*(@|({_OPENFLOW_FIELDS})\s*=)",
    Format.COMMANDS: rf"^[ \t]*(({_COMMANDS})_[a-z_]+[ \t]+[\w.$]|reset_state\s*$)",
    Format.FLOWS: r"start[ _-]s\b",
    Format.SHEET: r"(^|[,;\t|])[ \"]*action[ \"]*([,;\t|]|\r?$)",
    Format.IP_ROUTE: (
        rf"^[ \t]*([a-z]+ +)?{_ROUTE}[ \t]([^\n#;]*[ \t])?(via|dev|proto|nhid)[ \t]"
        rf"|^[ \t]*(blackhole|unreachable|prohibit|throw) +{_ROUTE}|^[ \t]*nexthop +\w"
    ),
    Format.PREFIXES: rf"^[ \t\"]*{_ADDRESS}(/|\.\.|[-\u2013\u2014\s,;|#\"]|$)",
}
_AS_CSV = (
    " is the first row below; an earlier line needs a higher priority. Write the rules as CSV:\n"
    "priority,ipv4_src,ip_proto,l4_dst,action,port\n20,192.0.2.0/24,6,22,drop,\n10,,,,forward,2"
)
_NOT_READ = {
    Format.MRT: "an MRT dump. Convert it with `bgpdump -m`, whose output is read",
    Format.CISCO_ACL: f"a Cisco access list. `deny tcp 192.0.2.0 0.0.0.255 any eq 22`{_AS_CSV}",
    Format.IPTABLES: (
        f"iptables-save's output. `-s 192.0.2.0/24 -p tcp --dport 22 -j DROP`{_AS_CSV}"
    ),
}
"""What each of these formats is, and what to give in its place."""


def format_of_file(path: Path) -> Format:
    """Returns a file's format. Raises `InputError` for one that is known, but not read."""
    is_mrt = re.match(_MRT, read_unpacked(path), re.DOTALL) is not None
    form = Format.MRT if is_mrt else format_of(read_text(path))
    if form in _NOT_READ:
        raise InputError(f"{path}: this is {_NOT_READ[form]}")
    return form


def format_of(text: str) -> Format:
    """Returns the first format whose sign appears near the start of the text."""
    flags = re.MULTILINE | re.IGNORECASE | re.DOTALL
    start = re.sub("\r(?!\n)", "\n", text[:_LOOKED_AT])
    return next((f for f, sign in _SIGNS.items() if re.search(sign, start, flags)), Format.UNKNOWN)


def unknown_format(path: Path, known: str) -> InputError:
    if not read_text(path).strip():
        return InputError(f"{path}: the file is empty")
    return InputError(f"{path}: this is in no format that is known here. Those are {known}")
