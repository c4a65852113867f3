"""Where each part of a program stands in its source.

Analysis and weaving work without positions, so that a moved line makes no other program. They are
put back at the end, for the switch's log and for traces.
"""

import json
from collections.abc import Iterator

from p4delegate.pipeline.reading.bmv2_json import Json

_KEY = "source_info"


class Positions:
    def __init__(self, device_data: bytes) -> None:
        self._by_part = {
            part: item[_KEY] for part, item in _parts(json.loads(device_data)) if _KEY in item
        }

    def put_back(self, program: Json) -> None:
        """A statement that weaving has changed gets none."""
        for part, item in _parts(program) if self._by_part else ():
            if position := self._by_part.get(part):
                item[_KEY] = position


def _parts(program: Json) -> Iterator[tuple[str, Json]]:
    named = {
        "node": [n for c in program["pipelines"] for n in (*c["tables"], *c["conditionals"])],
        "state": [state for parser in program["parsers"] for state in parser["parse_states"]],
        "deparser": program["deparsers"],
    }
    for kind, items in named.items():
        yield from ((f"{kind} {item['name']}", item) for item in items)
    for action in program["actions"]:
        seen: set[str] = set()
        for statement in action["primitives"]:
            part = f"{action['name']} {statement['op']} {statement['parameters']}"
            while part in seen:
                part += " again"
            seen.add(part)
            yield part, statement
