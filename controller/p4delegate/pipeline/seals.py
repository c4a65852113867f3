"""The secrets by which a network's switches tell the controller's frames from all others.

A *seal* stands in the place of a frame's Ethernet addresses. Since it is random, no host and no
program makes one by chance or on purpose, and every EtherType is free for them to use. Each seal
is a valid pair of local unicast addresses, so that the frames cross whatever carries Ethernet.
"""

from __future__ import annotations

import secrets
from typing import NamedTuple

from finsy.proto import p4i

LINK_PREFIX = b"\x02\xd6"
"""Both addresses of a marker begin so. That is how capture tools know one without the secret."""
GREETING_PREFIX = b"\x02\xd8"
"""A greeting's source address begins so, which serves capture tools in the same way."""
_CONTROLLER_PREFIX = b"\x02\xd7"
_ANNOTATION = "@p4delegate_seals "


class Seals(NamedTuple):
    """One network's seals. Whoever sees one of the three learns nothing of the others."""

    link: bytes
    """Begins each marker. It is seen only on the links between switches."""
    controller: bytes
    """Begins the controller's packet-outs, and is in the greetings that come back to it."""
    greeting: bytes
    """The source address of greetings. Hosts may see it, since a greeting may go to any port."""

    @staticmethod
    def random() -> Seals:
        """Returns the seals for a new network."""
        return Seals(
            _address(LINK_PREFIX) + _address(LINK_PREFIX),
            _address(_CONTROLLER_PREFIX) + _address(_CONTROLLER_PREFIX),
            _address(GREETING_PREFIX),
        )

    @staticmethod
    def from_text(text: str) -> Seals:
        """Reads what `to_text` has written."""
        return Seals(*map(bytes.fromhex, text.split()))

    @staticmethod
    def of_switch(p4info: p4i.P4Info) -> Seals | None:
        """Returns the seals of the woven program that a switch runs, if it has secret ones."""
        for annotation in p4info.pkg_info.annotations:
            if annotation.startswith(_ANNOTATION):
                return Seals.from_text(annotation.removeprefix(_ANNOTATION))
        return None

    def to_text(self) -> str:
        """Returns the seals as words of hexadecimal digits."""
        return " ".join(seal.hex() for seal in self)

    def put_into(self, woven_json: str, p4info: p4i.P4Info) -> str:
        """Returns the JSON with these seals, and notes them in the P4Info for `of_switch`."""
        for placeholder, seal in zip(PLACEHOLDERS, self, strict=True):
            # p4c leaves out a constant's leading zero in some places.
            woven_json = woven_json.replace(placeholder.hex()[1:], seal.hex()[1:])
        p4info.pkg_info.annotations.append(_ANNOTATION + self.to_text())
        return woven_json


PLACEHOLDERS = Seals.from_text("02d65ea1000102d65ea10001 02d75ea1000202d75ea10002 02d85ea10003")
"""The values in p4src/detour/marker.p4. They are public, so no controller leaves them in place."""


def _address(prefix: bytes) -> bytes:
    return prefix + secrets.token_bytes(4)
