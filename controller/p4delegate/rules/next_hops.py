"""Reads the file that says which action each next hop of a routing table stands for.

next_hop,action,switch
192.0.2.1,forward 1,
eth2,forward 2,s1
"""

import functools
import ipaddress
from pathlib import Path

from p4delegate.spreadsheet import read_sheet

NO_NEXT_HOP = ("none",)
"""The name by which the file can give an action to routes that have no next hop."""

_COLUMNS = "next_hop", "action", "switch"
_SYNONYMS = {"nexthop": "next_hop", "gateway": "next_hop", "via": "next_hop", "router": "switch"}
_CACHE_SIZE = 4096  # the routes of a large table have far fewer next hops


@functools.lru_cache(_CACHE_SIZE)
def names_of(gateway: str | None, interface: str | None) -> tuple[str, ...]:
    """Returns the names by which the file can give a next hop, the narrowest first."""
    both = f"{gateway}%{interface}" if gateway and interface else None
    return tuple(_normal(name) for name in (both, gateway, interface) if name) or NO_NEXT_HOP


class NextHops:
    """The actions of one switch's next hops."""

    def __init__(self, path: Path, switch: str | None) -> None:
        """A row for this switch counts more than one that names none. Raises `InputError`."""
        self.path = path
        sheet = read_sheet(path, _COLUMNS[:2], _SYNONYMS)
        rows: dict[tuple[str, str], str] = {}
        for index, cells in enumerate(sheet.records()):
            for column in (name for name, cell in cells.items() if cell and name not in _COLUMNS):
                cause = "put an action's arguments into its cell, as in `forward 2`"
                raise sheet.error(index, f"the column {column} is not read; {cause}")
            if not (cells["next_hop"] and cells["action"]):
                raise sheet.error(index, "it needs a next hop and an action")
            key = cells.get("switch", "").lower(), _normal(cells["next_hop"])
            if rows.setdefault(key, cells["action"]) != cells["action"]:
                raise sheet.error(index, f"{cells['next_hop']} has another action already")
        self._switch = switch
        self._has_switches = any(name for name, _ in rows)
        self._own = {
            hop: call for (name, hop), call in rows.items() if name == (switch or "").lower()
        }
        self._common = {hop: call for (name, hop), call in rows.items() if not name}

    def calls(self) -> list[str]:
        """Returns the actions that this switch's routes may get."""
        return [*self._own.values(), *self._common.values()]

    def call_for(self, names: tuple[str, ...], otherwise: str | None) -> str:
        """Returns a next hop's action, in words such as `forward 2`. Raises `ValueError`."""
        found = (rows[name] for rows in (self._own, self._common) for name in names if name in rows)
        if call := next(found, otherwise):
            return call
        way_out = "add a row, or give the others one with --action"
        if self._has_switches and not self._switch:
            way_out = "its rows name switches, so say which switch these routes are for"
        on = f" on {self._switch}" if self._switch else ""
        raise ValueError(f"{self.path} has no action for {' or '.join(names)}{on}; {way_out}")


def _normal(name: str) -> str:
    """Returns a name in lower case, with an IPv6 address in its shortest form."""
    address, percent, interface = name.lower().partition("%")
    try:
        return f"{ipaddress.ip_address(address)}{percent}{interface}"
    except ValueError:
        return name.lower()
