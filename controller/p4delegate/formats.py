"""Tells a text's format from its content."""

import re
from enum import Enum, auto
from pathlib import Path

from p4delegate.errors import InputError
from p4delegate.files import read_text

TOPOLOGIES = "the tutorials' or p4-utils' JSON, node-link JSON, GraphML, GML and SNDlib"
RULE_FILES = "CSV with a column action, the tutorials' JSON, simple_switch_CLI commands, ClassBench"
_LOOKED_AT = 100_000


class Format(Enum):
    JSON, SNDLIB, GRAPHML, GML = auto(), auto(), auto(), auto()
    CLASSBENCH, COMMANDS, FLOWS, SHEET, UNKNOWN = auto(), auto(), auto(), auto(), auto()

    @property
    def is_graph(self) -> bool:
        return self in (Format.SNDLIB, Format.GRAPHML, Format.GML)


_COMMANDS = "table|act_prof|mc|mirroring|meter|register|counter|pvs|set_queue|set_crc(16|32)"
_OPENFLOW_FIELDS = "in_port|eth_type|(dl|nw|tp)_[a-z_]+"
_SIGNS = {
    Format.JSON: r"\A(\s|//[^\n]*\n|#[^\n]*\n|/\*([^*]|\*(?!/))*\*/)*[{\[]",
    Format.SNDLIB: r"\A\s*\?SNDlib|^NODES\s*\(|\A\s*<.*<(\w+:)?networkStructure",
    Format.GRAPHML: r"\A\s*<",
    Format.GML: r"^\s*graph\s*\[",
    Format.CLASSBENCH: rf"\A(\s|#[^\n]*\n)*(@|({_OPENFLOW_FIELDS})\s*=)",
    Format.COMMANDS: rf"^[ \t]*(({_COMMANDS})_[a-z_]+[ \t]+[\w.$]|reset_state\s*$)",
    Format.FLOWS: r"start[ _-]s\b",
    Format.SHEET: r"(^|[,;\t|])[ \"]*action[ \"]*([,;\t|]|\r?$)",
}


def format_of(text: str) -> Format:
    flags, start = re.MULTILINE | re.IGNORECASE | re.DOTALL, text[:_LOOKED_AT]
    return next((f for f, sign in _SIGNS.items() if re.search(sign, start, flags)), Format.UNKNOWN)


def unknown_format(path: Path, known: str) -> InputError:
    if not read_text(path).strip():
        return InputError(f"{path}: the file is empty")
    return InputError(f"{path}: this is in no format that is known here. Those are {known}")
