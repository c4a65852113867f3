"""The commands about tables and action profiles."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from finsy.proto import p4i, p4r

from p4delegate.files import whole_number
from p4delegate.model.rule import MAX_PRIORITY
from p4delegate.p4runtime.schema import TableSchema, table_schemas
from p4delegate.rules.commands.arguments import EntryHandles, Handles, exactly, named, number
from p4delegate.rules.commands.translation import flipped, id_of
from p4delegate.rules.model import (
    FileEntity,
    FileRule,
    checked_action,
    checked_key,
    decode_action,
    encode_action,
)


@dataclass(slots=True)
class _Profile:
    members: Handles[FileEntity] = field(default_factory=lambda: Handles("a member"))
    groups: Handles[FileEntity] = field(default_factory=lambda: Handles("a group"))


class TableCommands:
    """A method that is named like a command is that one."""

    def __init__(self, p4info: p4i.P4Info) -> None:
        self.place = ""
        self.entries = defaultdict[int, Handles[FileRule]](EntryHandles)
        """By table id."""
        self._p4info, self._tables = p4info, table_schemas(p4info)
        self._table = functools.cache(self._find_table)
        self._action = functools.cache(self._make_action)
        self._places: dict[object, str] = {}
        self._defaults: dict[int, FileRule] = {}
        self._profiles = defaultdict[int, _Profile](_Profile)

    def rules(self) -> list[FileRule]:
        entries = (rule for its in self.entries.values() for rule in its.values())
        return [*self._defaults.values(), *entries]

    def profile_parts(self) -> Iterator[FileEntity]:
        for profile in self._profiles.values():
            yield from (*profile.members.values(), *profile.groups.values())

    def table_add(self, table: str, action: str, *words: str) -> None:
        schema = self._table(table)
        rule, arguments = self._keyed(schema, words)
        rule.action = self._action(schema, action, *arguments)
        self._add(rule)

    def table_modify(self, table: str, action: str, handle: str, *arguments: str) -> None:
        call = self._action(self._table(table), action, *_without_arrow(arguments))
        self._rule(table, handle).action = call

    def table_delete(self, table: str, handle: str) -> None:
        schema = self._table(table)
        entries = self.entries[schema.id]
        del self._places[_key_of(entries.remove(entries.find(handle)))]

    table_indirect_delete = table_delete

    def table_clear(self, table: str) -> None:
        schema = self._table(table)
        for rule in self.entries.pop(schema.id, Handles("an entry")).values():
            del self._places[_key_of(rule)]

    def table_set_timeout(self, table: str, handle: str, milliseconds: str) -> None:
        self._rule(table, handle).idle_timeout_ns = number(milliseconds, 32) * 10**6

    def table_set_default(self, table: str, action: str, *arguments: str) -> None:
        schema = self._table(table)
        call = self._action(schema, action, *_without_arrow(arguments))
        if schema.has_const_default:
            raise ValueError(f"{schema.alias} has a constant default action")
        self._defaults[schema.id] = FileRule(self.place, schema, None, 0, call)

    def table_reset_default(self, table: str) -> None:
        schema = self._table(table)
        self._defaults[schema.id] = FileRule(self.place, schema, None, 0, action=b"")

    def table_indirect_add(self, table: str, *words: str) -> None:
        rule, rest = self._keyed(self._table(table), words)
        member = id_of(self._profile(table).members.find(*exactly(rest, "a member")))
        rule.action = encode_action(p4r.TableAction(action_profile_member_id=member))
        self._add(rule)

    def table_indirect_add_with_group(self, table: str, *words: str) -> None:
        rule, rest = self._keyed(self._table(table), words)
        group = id_of(self._profile(table).groups.find(*exactly(rest, "a group")))
        rule.action = encode_action(p4r.TableAction(action_profile_group_id=group))
        self._add(rule)

    def act_prof_create_member(self, profile: str, action: str, *arguments: str) -> None:
        table, entity = self._table_with(profile), p4r.Entity()
        member = entity.action_profile_member
        member.action.CopyFrom(decode_action(self._action(table, action, *arguments)).action)
        member.action_profile_id = table.profile_id
        member.member_id = id_of(self._profile(profile).members.add(FileEntity(self.place, entity)))

    def act_prof_modify_member(self, profile: str, action: str, handle: str, *words: str) -> None:
        members = self._profile(profile).members
        call = decode_action(
            self._action(self._table_with(profile), action, *_without_arrow(words))
        )
        members[members.find(handle)].entity.action_profile_member.action.CopyFrom(call.action)

    def act_prof_delete_member(self, profile: str, handle: str) -> None:
        members = self._profile(profile).members
        members.remove(members.find(handle))

    def act_prof_create_group(self, profile: str) -> None:
        entity = p4r.Entity()
        group = entity.action_profile_group
        group.action_profile_id = self._table_with(profile).profile_id
        group.group_id = id_of(self._profile(profile).groups.add(FileEntity(self.place, entity)))

    def act_prof_delete_group(self, profile: str, handle: str) -> None:
        groups = self._profile(profile).groups
        groups.remove(groups.find(handle))

    def act_prof_add_member_to_group(self, profile: str, member: str, group: str) -> None:
        its = self._profile(profile)
        members = its.groups[its.groups.find(group)].entity.action_profile_group.members
        members.add(member_id=id_of(its.members.find(member)), weight=1)

    def act_prof_remove_member_from_group(self, profile: str, member: str, group: str) -> None:
        its = self._profile(profile)
        members = its.groups[its.groups.find(group)].entity.action_profile_group.members
        for each in [m for m in members if m.member_id == id_of(its.members.find(member))]:
            members.remove(each)

    # The older names take a table for the profile.
    table_indirect_create_member = act_prof_create_member
    table_indirect_modify_member = act_prof_modify_member
    table_indirect_delete_member = act_prof_delete_member
    table_indirect_create_group = act_prof_create_group
    table_indirect_delete_group = act_prof_delete_group
    table_indirect_add_member_to_group = act_prof_add_member_to_group
    table_indirect_remove_member_from_group = act_prof_remove_member_from_group

    def _find_table(self, name: str) -> TableSchema:
        return named(self._tables.values(), name, "table")

    def _table_with(self, profile: str) -> TableSchema:
        """`profile` may name the table instead."""
        users = [table for table in self._tables.values() if table.profile_id]
        try:
            found = named(self._p4info.action_profiles, profile, "action profile")
        except ValueError:
            return named(users, profile, "action profile, or table with one,")
        return self._tables[found.table_ids[0]]

    def _profile(self, name: str) -> _Profile:
        return self._profiles[self._table_with(name).profile_id]

    def _rule(self, table: str, handle: str) -> FileRule:
        entries = self.entries[self._table(table).id]
        return entries[entries.find(handle)]

    def _add(self, rule: FileRule) -> None:
        first = self._places.setdefault(_key_of(rule), self.place)
        if first != self.place:
            raise ValueError(f"{first} has this entry already")
        self.entries[rule.table.id].add(rule)

    def _keyed(self, table: TableSchema, given: tuple[str, ...]) -> tuple[FileRule, list[str]]:
        """Returns a rule that has no action yet, and the words after the arrow."""
        words, priority = list(given), None
        if table.needs_priority:
            if not words or (rank := whole_number(words[-1])) is None or rank >= MAX_PRIORITY:
                raise ValueError(f"{table.alias} needs a priority, at the end of the line")
            priority = flipped(int(words.pop()))
        arrow = words.index("=>") if "=>" in words else len(words)
        names = [each.name for each in table.layout]
        if arrow != len(names):
            raise ValueError(
                f"{table.alias} has the fields {', '.join(names)}, and {arrow} are given"
            )
        match = {name: word.replace("->", "..") for name, word in zip(names, words, strict=False)}
        key = checked_key(table, match, priority)
        return FileRule(self.place, table, *key, action=b""), words[arrow + 1 :]

    def _make_action(self, table: TableSchema, name: str, *words: str) -> bytes:
        action = named(table.actions.values(), name, f"action of {table.alias} called")
        names = [parameter.name for parameter in action.parameters]
        if len(words) != len(names):
            raise ValueError(f"{name} takes {', '.join(names) or 'nothing'}, and has {len(words)}")
        return checked_action(table, action, dict(zip(names, words, strict=True)))


def _key_of(rule: FileRule) -> object:
    return rule.table.id, rule.match, rule.priority


def _without_arrow(words: tuple[str, ...]) -> list[str]:
    return [word for word in words if word != "=>"]
