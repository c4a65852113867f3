"""An action profile's members and groups, whether written one by one or as one-shot sets."""

from collections import Counter
from collections.abc import Iterable, Sequence

from finsy.proto import p4r

from p4delegate.p4runtime.messages import DELETE, INSERT
from p4delegate.p4runtime.status import Code, P4Error, invalid, unimplemented
from p4delegate_testbed.switch.dataplane.actions import ActionProfile, Call, Group, Member, Share
from p4delegate_testbed.switch.dataplane.handles import Handles
from p4delegate_testbed.switch.entities.actions import Actions
from p4delegate_testbed.switch.entities.common import check_presence, not_found, refused

_Weighted = p4r.ActionProfileGroup.Member | p4r.ActionProfileAction
_HEAVIEST_GROUP = 1 << 20  # each unit of weight takes memory


class ProfileApi:
    def __init__(
        self, profile_id: int, max_group_size: int, profile: ActionProfile, actions: Actions
    ) -> None:
        self._id = profile_id
        self._max_group_size = max_group_size
        self._has_selector = profile.selector is not None
        self._actions = actions
        self._handles = Handles()
        self._members: dict[int, Member] = {}
        self._groups: dict[int, Group] = {}
        self._written_groups: dict[int, p4r.ActionProfileGroup] = {}
        self._weights: dict[Member, Counter[int]] = {}
        """How many groups give the member each weight."""
        self._one_shots: dict[Group, p4r.ActionProfileActionSet] = {}

    @property
    def has_one_shots(self) -> bool:
        return bool(self._one_shots)

    def write_member(self, kind: int, request: p4r.ActionProfileMember) -> None:
        self._check_mode(one_shot=False)
        call = None if kind == DELETE else self._actions.parse(request.action)
        check_presence(kind, request.member_id in self._members, "member")
        if call is None:
            self._delete_member(self._members[request.member_id])
        elif kind == INSERT:
            member = self._members[request.member_id] = self._member(request.member_id, call, 1)
            self._weights[member] = Counter()
        else:
            self._members[request.member_id].call = call

    def write_group(self, kind: int, request: p4r.ActionProfileGroup) -> None:
        self._check_mode(one_shot=False)
        group_id, size = request.group_id, request.max_size
        if kind == INSERT and (size < 0 or 0 < self._max_group_size < size):
            raise invalid("max_size is negative, or above the profile's max_group_size")
        check_presence(kind, group_id in self._groups, "group")
        if kind == INSERT:  # as on BMv2, the empty group stays if its members are refused
            self._groups[group_id] = Group(group_id)
            self._written_groups[group_id] = p4r.ActionProfileGroup(
                action_profile_id=self._id, group_id=group_id, max_size=size
            )
        group, written = self._groups[group_id], self._written_groups[group_id]
        if kind == DELETE:
            if group.entries:
                raise refused("an entry still uses the group")
            self._regroup(group, [])
            del self._groups[group_id], self._written_groups[group_id]
            return
        if size not in (0, written.max_size):
            raise invalid("a group's max_size cannot change")
        _check_weights(request.members, written.max_size or self._max_group_size)
        members = sorted(request.members, key=lambda each: each.member_id)
        self._regroup(group, self._shares(members))
        written.ClearField("members")
        written.members.extend(members)

    def read_members(self, member_id: int) -> list[p4r.Entity]:
        self._check_mode(one_shot=False)
        entities = []
        for each in _matching(self._members, member_id):
            entities.append(p4r.Entity())
            target = entities[-1].action_profile_member
            target.action_profile_id, target.member_id = self._id, each
            self._actions.describe(self._members[each].call, target.action)
        return entities

    def read_groups(self, group_id: int) -> list[p4r.Entity]:
        self._check_mode(one_shot=False)
        groups = self._written_groups
        return [p4r.Entity(action_profile_group=groups[i]) for i in _matching(groups, group_id)]

    def acquire(self, action: p4r.TableAction) -> Member | Group:
        """What a table entry is to lead to. Whoever acquires it must release it."""
        kind = action.WhichOneof("type")
        self._check_mode(one_shot=kind == "action_profile_action_set")
        target: Member | Group | None = None
        if kind == "action_profile_action_set":
            target = self._one_shot(action.action_profile_action_set)
        elif kind == "action_profile_member_id":
            target = self._members.get(action.action_profile_member_id)
        elif kind == "action_profile_group_id":
            target = self._groups.get(action.action_profile_group_id)
        if target is None:
            raise invalid("the entry needs a member or a group that exists, or an action set")
        target.entries += 1
        return target

    def can_serve(self, target: Call | Member | Group) -> bool:
        return not isinstance(target, Group) or (self._has_selector and bool(target.shares))

    def release(self, target: Member | Group) -> None:
        target.entries -= 1
        if isinstance(target, Group) and self._one_shots.pop(target, None) is not None:
            for share in target.shares:
                self._set_copies(share.member, 0)

    def describe(self, target: Member | Group, action: p4r.TableAction) -> None:
        if isinstance(target, Member):
            action.action_profile_member_id = target.id
        elif target in self._one_shots:
            action.action_profile_action_set.CopyFrom(self._one_shots[target])
        else:
            action.action_profile_group_id = target.id

    def _one_shot(self, request: p4r.ActionProfileActionSet) -> Group:
        items = request.action_profile_actions
        if not items:
            raise unimplemented("an empty action set")
        calls = [self._actions.parse(item.action) for item in items]
        _check_weights(items, self._max_group_size)
        group, shares = Group(0), []
        written = self._one_shots[group] = p4r.ActionProfileActionSet(action_profile_actions=items)
        for call, item in zip(calls, written.action_profile_actions, strict=True):
            shares.append(Share(self._member(0, call, item.weight), item.weight, _watch(item)))
            item.ClearField("action")
            self._actions.describe(call, item.action)  # in canonical form
        group.set_shares(shares)
        return group

    def _shares(self, members: Sequence[p4r.ActionProfileGroup.Member]) -> list[Share]:
        ids = {each.member_id for each in members}
        if not ids <= self._members.keys():
            raise not_found("member")
        if len(ids) < len(members):
            raise invalid("a member appears twice; give it a weight")
        return [Share(self._members[each.member_id], each.weight, _watch(each)) for each in members]

    def _regroup(self, group: Group, shares: list[Share]) -> None:
        old = group.shares
        for member, weight, _ in shares:
            self._weights[member][weight] += 1
            self._set_copies(member, max(weight, len(member.handles)))
        group.set_shares(shares)
        for member, weight, _ in old:
            self._weights[member] -= Counter([weight])
            self._set_copies(member, max(self._weights[member], default=1))

    def _member(self, member_id: int, call: Call, copies: int) -> Member:
        return Member(member_id, call, [self._handles.take() for _ in range(copies)])

    def _delete_member(self, member: Member) -> None:
        if member.entries or self._weights[member]:
            raise refused("an entry or a group still uses the member")
        self._set_copies(member, 0)
        del self._members[member.id], self._weights[member]

    def _set_copies(self, member: Member, copies: int) -> None:
        while len(member.handles) < copies:
            member.handles.append(self._handles.take())
        while len(member.handles) > copies:
            self._handles.give_back(member.handles.pop())

    def _check_mode(self, *, one_shot: bool) -> None:
        if (self._members or self._groups) if one_shot else self._one_shots:
            raise invalid("a profile has either action sets, or members and groups")


def _matching(ids: Iterable[int], wanted: int) -> list[int]:
    return [each for each in ids if wanted in (0, each)]


def _check_weights(items: Sequence[_Weighted], limit: int) -> None:
    if any(item.weight <= 0 for item in items):
        raise invalid("a weight must be above 0")
    if sum(item.weight for item in items) > (limit or _HEAVIEST_GROUP):
        raise P4Error(Code.RESOURCE_EXHAUSTED, "the weights add up to more than the group's size")


def _watch(item: _Weighted) -> int | None:
    if item.HasField("watch"):
        return item.watch
    return int.from_bytes(item.watch_port, "big") if item.watch_port else None
