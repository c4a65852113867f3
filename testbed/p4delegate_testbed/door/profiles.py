"""The calls about action profiles. A handle follows from an id, so nothing is remembered."""

from collections.abc import Container
from itertools import count
from typing import Any

from finsy.proto import p4r

from p4delegate.p4runtime.messages import DELETE, INSERT, MODIFY
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.p4runtime.status import Code
from p4delegate.rules.commands.translation import handle_of, id_of
from p4delegate_testbed.door.device import Cause, Device, find
from p4delegate_testbed.door.entries import describe_call, parse_action
from p4delegate_testbed.thrift.wire import API, RefusedError

_IN_USE = Code.FAILED_PRECONDITION, Code.UNKNOWN


class ProfileCalls:
    def __init__(self, device: Device) -> None:
        self._device = device

    def bm_mt_act_prof_add_member(self, profile: str, action: str, data: Any) -> int:
        handle = _lowest_free(self._members(profile))
        self._put_member(INSERT, profile, handle, action, data)
        return handle

    def bm_mt_act_prof_modify_member(
        self, profile: str, member: int, action: str, data: Any
    ) -> None:
        self._member(profile, member)
        self._put_member(MODIFY, profile, member, action, data)

    def bm_mt_act_prof_delete_member(self, profile: str, member: int) -> None:
        entity = p4r.Entity(action_profile_member=self._member(profile, member))
        if any(member in group.members for group in self.bm_mt_act_prof_get_groups(profile)):
            raise RefusedError(Cause.MEMBER_IN_USE)
        self._device.write(DELETE, [entity], dict.fromkeys(_IN_USE, Cause.MEMBER_IN_USE))

    def bm_mt_act_prof_get_member(self, profile: str, member: int) -> Any:
        call = self._member(profile, member).action
        return API.Member(member, *describe_call(self._table(profile), call))

    def bm_mt_act_prof_get_members(self, profile: str) -> list[Any]:
        table, members = self._table(profile), sorted(self._members(profile).items())
        return [API.Member(handle, *describe_call(table, each.action)) for handle, each in members]

    def bm_mt_act_prof_create_group(self, profile: str) -> int:
        handle, number = _lowest_free(self._groups(profile)), self._table(profile).profile_id
        self._put_group(
            INSERT, p4r.ActionProfileGroup(action_profile_id=number, group_id=id_of(handle))
        )
        return handle

    def bm_mt_act_prof_delete_group(self, profile: str, group: int) -> None:
        entity = p4r.Entity(action_profile_group=self._group(profile, group))
        self._device.write(DELETE, [entity], dict.fromkeys(_IN_USE, Cause.GROUP_IN_USE))

    def bm_mt_act_prof_add_member_to_group(self, profile: str, member: int, group: int) -> None:
        number, whole = self._member(profile, member).member_id, self._group(profile, group)
        if any(each.member_id == number for each in whole.members):
            raise RefusedError(Cause.MEMBER_IN_GROUP)
        whole.members.add(member_id=number, weight=1)
        self._put_group(MODIFY, whole)

    def bm_mt_act_prof_remove_member_from_group(
        self, profile: str, member: int, group: int
    ) -> None:
        whole = self._group(profile, group)
        if not (found := [each for each in whole.members if each.member_id == id_of(member)]):
            raise RefusedError(Cause.MEMBER_NOT_IN_GROUP)
        whole.members.remove(found[0])
        self._put_group(MODIFY, whole)

    def bm_mt_act_prof_get_group(self, profile: str, group: int) -> Any:
        return _described(self._group(profile, group))

    def bm_mt_act_prof_get_groups(self, profile: str) -> list[Any]:
        return [_described(group) for _, group in sorted(self._groups(profile).items())]

    def _table(self, profile: str) -> TableSchema:
        found = find(self._device.p4info.action_profiles, profile, Cause.INVALID_PROFILE)
        return self._device.tables[found.table_ids[0]]

    def _members(self, profile: str) -> dict[int, p4r.ActionProfileMember]:
        query = p4r.ActionProfileMember(action_profile_id=self._table(profile).profile_id)
        found = (
            e.action_profile_member
            for e in self._device.client.read(p4r.Entity(action_profile_member=query))
        )
        return {handle_of(each.member_id): each for each in found}

    def _groups(self, profile: str) -> dict[int, p4r.ActionProfileGroup]:
        query = p4r.ActionProfileGroup(action_profile_id=self._table(profile).profile_id)
        found = (
            e.action_profile_group
            for e in self._device.client.read(p4r.Entity(action_profile_group=query))
        )
        return {handle_of(each.group_id): each for each in found}

    def _member(self, profile: str, handle: int) -> p4r.ActionProfileMember:
        if (member := self._members(profile).get(handle)) is None:
            raise RefusedError(Cause.INVALID_MEMBER)
        return member

    def _group(self, profile: str, handle: int) -> p4r.ActionProfileGroup:
        if (group := self._groups(profile).get(handle)) is None:
            raise RefusedError(Cause.INVALID_GROUP)
        return group

    def _put_member(
        self, kind: p4r.Update.Type.ValueType, profile: str, handle: int, action: str, data: Any
    ) -> None:
        table = self._table(profile)
        member = p4r.ActionProfileMember(
            action_profile_id=table.profile_id, member_id=id_of(handle)
        )
        member.action.CopyFrom(parse_action(table, action, data).action)
        self._device.write(kind, [p4r.Entity(action_profile_member=member)])

    def _put_group(self, kind: p4r.Update.Type.ValueType, group: p4r.ActionProfileGroup) -> None:
        self._device.write(kind, [p4r.Entity(action_profile_group=group)])


def _lowest_free(taken: Container[int]) -> int:
    return next(handle for handle in count() if handle not in taken)


def _described(group: p4r.ActionProfileGroup) -> Any:
    return API.Group(
        handle_of(group.group_id), sorted(handle_of(m.member_id) for m in group.members)
    )
