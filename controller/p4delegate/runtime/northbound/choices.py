"""Keeps an action profile at home: rules answer with a *choice*, which a helper table looks up."""

import contextlib
from collections import Counter
from collections.abc import Iterable
from functools import partial

from finsy.proto import p4r

from p4delegate.model.match import Match
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.pipeline.answers import choice_of
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.southbound.network import LiveNetwork


class Choices:
    """Each has its entry in the helper table for as long as a rule uses it.

    So the switch itself refuses a member that does not exist, and the deletion of one in use.
    """

    def __init__(self, network: LiveNetwork, switch: str, table: WovenTable) -> None:
        self.actions: dict[int, p4r.TableAction] = {}
        self._network, self._real, self._table = network, network.switches[switch], table
        self._by_rule: dict[tuple[Match, int], int] = {}
        """By match and priority, since the recovery of a shared table may change a rule's id."""
        self._users = Counter[int]()
        self._offered: dict[int, p4r.TableAction] = {}
        self._offered_at = 0

    async def offer(self, actions: Iterable[p4r.TableAction]) -> dict[int, P4Error]:
        """Before rules may use them. Gives the errors, by choice."""
        self._offered = {c: a for a in actions if (c := choice_of(a)) not in self.actions}
        self._offered_at = self._real.times_prepared
        async with self._network.writer.settled(self._real.name, table=self._table.key):
            errors = await self._write(messages.INSERT, self._offered)
        for choice, error in errors.items():
            is_set = self._offered.pop(choice).HasField("action_profile_action_set")
            is_full = len(self.actions) + len(self._offered) >= self._table.fallback.size
            if error.code is Code.UNKNOWN and (is_set or is_full):  # BMv2's word for that too
                errors[choice] = P4Error(Code.RESOURCE_EXHAUSTED, "the action profile is full")
        self.actions |= self._offered
        return errors

    def use(self, key: tuple[Match, int], action: p4r.TableAction | None) -> None:
        """Notes the action of the rule that has this key. It is None when the rule is gone."""
        if before := self._by_rule.pop(key, None):
            self._users[before] -= 1
            self._offered[before] = self.actions[before]
        if action is not None:
            choice = self._by_rule[key] = choice_of(action)
            self.actions.setdefault(choice, p4r.TableAction.FromString(action.SerializeToString()))
            self._users[choice] += 1

    async def settle(self) -> None:
        """After a batch. What fails here, the switch's next refill mends."""
        offered, self._offered = self._offered, {}
        unused = {
            choice: offered.pop(choice) for choice in list(offered) if not self._users[choice]
        }
        for choice in unused:
            self.actions.pop(choice, None)
            del self._users[choice]
        with contextlib.suppress(P4Error):
            if self._offered_at != self._real.times_prepared:  # a refill may have removed them
                await self._write(messages.INSERT, offered)
            if unused:
                wait = partial(self._network.core.wait, self._table.key, self._real.name)
                await self._network.writer.apply(self._table.key, self._real.name, wait)
                await self._write(messages.DELETE, unused)

    async def _write(
        self, kind: p4r.Update.Type.ValueType, actions: dict[int, p4r.TableAction]
    ) -> dict[int, P4Error]:
        updates = [
            messages.update(kind, self._table.choice_entry(each)) for each in actions.values()
        ]
        results = zip(actions, await self._real.write(updates), strict=True)
        return {
            choice: error
            for choice, error in results
            if error and error.code is not Code.ALREADY_EXISTS
        }
