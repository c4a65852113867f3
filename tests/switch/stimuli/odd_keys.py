"""Prefixes and ranges on fields that are no whole bytes, and ranges that fill their bytes."""

from tests.support.odd_keys import CONFIG, TABLES, by_kind, frame, service, vlan
from tests.switch.stimuli.steps import read, send, write


def config():
    return CONFIG


def stimuli(_):
    for ports in None, "00..01ff", "0000..01ff", "00..ff", "0000..00ff", "00..0200":
        yield f"9-bit range {ports}", write("INSERT", by_kind("ports", 1, 7, ports))
    for bounds in "00..ff", "0000..00ff", "00..00ff", "0000..ffff", "00..ffff", "..", "01..00":
        yield f"16-bit range {bounds}", write("INSERT", service(bounds, 8))
    prefixes = (0x300, 8), (0x350, 12), (0xABC, 12), (0x300, 4), (0, 2), (0, 4), (0x800, 5), (0, 13)
    for number, (prefix, length) in enumerate(prefixes, start=1):
        yield f"12-bit prefix {prefix:#x}/{length}", write("INSERT", vlan(prefix, length, number))
    for name, table in TABLES.items():
        yield f"{name} read back", read(table_entry={"table_id": table})
    yield (
        "the default read back",
        read(table_entry={"table_id": TABLES["ports"], "is_default_action": True}),
    )
    vlans = 0, 0x2FF, 0x300, 0x34F, 0x350, 0x35F, 0x360, 0x3FF, 0x800, 0xFFF
    yield "frames", send(*(frame(each, each, each % 2) for each in vlans))
    yield (
        "deleted as it was read",
        write("DELETE", by_kind("ports", 1, 7, "00..01ff"), service("00..ff", 8)),
    )
