"""Ends what has been waiting for the packets that were on their way."""

from dataclasses import dataclass

from p4delegate.core.change import Change
from p4delegate.core.state.placement import Move, Owner
from p4delegate.model.writes import CellReset, Detour, Grace, Op, PermitWrite


@dataclass(frozen=True, slots=True)
class GracePeriod:
    """What an owner had waiting when a grace period began. Writes go on during it."""

    wait: Grace
    table: str
    owner: Owner
    detours: frozenset[Detour]
    moves: dict[int, Move]
    recent: int
    retired: int
    cells: int


def begin_grace(owner: Owner) -> GracePeriod | None:
    """Returns None if nothing is waiting."""
    if not (owner.moving or owner.recent or owner.retired.items or owner.cells.freed.items):
        return None
    return GracePeriod(
        owner.grace(),
        owner.pool.name,
        owner,
        frozenset(owner.detours()),
        dict(owner.moving),
        owner.recent.end,
        owner.retired.end,
        owner.cells.freed.end,
    )


def end_grace(change: Change, period: GracePeriod) -> None:
    """Does nothing if a detour has opened meanwhile, since a packet may have gone on to that."""
    owner = period.owner
    if not period.detours.issuperset(owner.detours()):
        return
    owner.recent.release(period.recent)
    moves = ((n, move, owner.moving.get(n)) for n, move in period.moves.items())
    done = [n for n, then, now in moves if now and now.serial == then.serial]
    change.finish_moves(owner, done)
    if retired := owner.retired.release(period.retired):
        # A page may have gone back to a route that it had left.
        needed = {(each.route.ports, each.scope) for each in owner.detours()}
        ended = dict.fromkeys(detour for detour, is_permitted in retired if is_permitted)
        unused = (each for each in ended if (each.route.ports, each.scope) not in needed)
        change.write(*(PermitWrite(Op.DELETE, each) for each in unused))
        owner.note_pages_changed()
    if cells := owner.cells.freed.release(period.cells):
        change.write(CellReset(owner.switch, cells))
        owner.cells.give_back(cells)
    if done or cells:
        owner.pool.note_room()
