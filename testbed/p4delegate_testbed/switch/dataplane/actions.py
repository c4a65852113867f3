"""What a table entry can lead to: an action, or a member or group of an action profile."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from p4delegate_testbed.switch.dataplane.state import State


class Call(NamedTuple):
    """An action of the program, by its id in the JSON, with arguments."""

    action: int
    arguments: tuple[int, ...] = ()


NO_CALL = Call(-1)


@dataclass(eq=False, slots=True)
class Member:
    id: int
    call: Call
    handles: list[int]
    """BMv2 knows no weights: a member has a copy for each unit of its greatest weight."""
    entries: int = 0


class Share(NamedTuple):
    member: Member
    weight: int
    watched_port: int | None


@dataclass(eq=False, slots=True)
class Group:
    id: int
    shares: list[Share] = field(default_factory=list)
    entries: int = 0
    _choices: list[Share] = field(default_factory=list)

    def set_shares(self, shares: list[Share]) -> None:
        self.shares = shares
        copies = {h: share for share in shares for h in share.member.handles[: share.weight]}
        self._choices = [copies[handle] for handle in sorted(copies)]

    def choose(self, hashed: int, port_is_up: Callable[[int], bool]) -> Call:
        live = [m for m, _, port in self._choices if port is None or port_is_up(port)]
        return live[(hashed & 0xFFFFFFFF) % len(live)].call if live else NO_CALL


@dataclass(slots=True)
class ActionProfile:
    action_ids: dict[str, int] = field(default_factory=dict)
    selector: Callable[[State], int] | None = None

    def resolve(self, target: Member | Group, f: State, port_is_up: Callable[[int], bool]) -> Call:
        if isinstance(target, Member):
            return target.call
        return target.choose(self.selector(f) if self.selector else 0, port_is_up)
