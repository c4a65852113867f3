"""Action profiles and selectors."""

from finsy.proto import p4r

from p4delegate.p4runtime import messages
from tests.switch.stimuli.steps import batch, id_of, read, request, send, write, write_entity

PROFILE, SELECTOR = 4, 5


class Profile:
    def __init__(self, p4info, tables, alias):
        self.id = id_of(p4info.action_profiles, alias)
        self.table = tables[f"by_{alias}"]

    def action(self, mark):
        action = p4r.Action()
        self.table.action("mark").fill(action, (mark,))
        return action

    def member(self, kind, number, mark=None):
        member = {"member_id": number, "action": self.action(mark or number)}
        return write_entity(kind, action_profile_member={"action_profile_id": self.id, **member})

    def group(self, kind, number, weights, watched=None, **options):
        members = [
            {"member_id": member, "weight": weight, "watch_port": (watched or {}).get(member)}
            for member, weight in weights
        ]
        group = {"action_profile_id": self.id, "group_id": number, "members": members, **options}
        return write_entity(kind, action_profile_group=group)

    def entry(self, kind, a, **action):
        entry = p4r.TableEntry(action=action)
        self.table.fill_key(entry, self.table.layout.match(a=a), 0)
        return write(kind, entry)

    def one_shot(self, kind, a, weights):
        actions = [{"action": self.action(mark), "weight": weight} for mark, weight in weights]
        return self.entry(kind, a, action_profile_action_set={"action_profile_actions": actions})


def stimuli(client):
    selector = Profile(client.p4info, client.tables, "balancer")
    profile = Profile(client.p4info, client.tables, "profile")
    yield "an action set without a selector", profile.one_shot("INSERT", 1, [(1, 1)])
    yield from members(profile)
    yield from one_shots(selector)
    yield from groups(selector)


def spread(a):
    return send(*(request(SELECTOR, a, b, 0) for b in range(1, 13)))


def members(profile):
    yield "members", batch(*(profile.member("INSERT", n) for n in (1, 2, 1)))
    yield "missing members", batch(profile.member("MODIFY", 3), profile.member("DELETE", 3))
    entries = [profile.entry("INSERT", n, action_profile_member_id=n) for n in (1, 3)]
    yield "entries for members", batch(*entries)
    yield "a direct action", profile.entry("INSERT", 2, action=profile.action(1))
    yield "changing a member", profile.member("MODIFY", 1, 0x77)
    yield "a member's action", send(*(request(PROFILE, a, 0, 0) for a in (1, 2)))
    yield "deleting members", batch(*(profile.member("DELETE", n) for n in (1, 2)))
    yield "a group without a selector", profile.group("INSERT", 1, [(1, 1)])
    yield "an entry for that group", profile.entry("INSERT", 2, action_profile_group_id=1)
    yield "all members", read(action_profile_member={})
    yield "a missing member", read(action_profile_member={"member_id": 9})
    yield "entries with members", {"read": messages.all_entries(profile.table.id)}
    yield "an indirect table's default", {"read": messages.default_entry(profile.table.id)}


def one_shots(selector):
    yield "an action set", selector.one_shot("INSERT", 1, [(1, 1), (2, 2)])
    faults = [], [(1, 0)], [(1, 9)]
    yield "bad action sets", batch(*(selector.one_shot("INSERT", 2, each) for each in faults))
    yield "a second action set", selector.one_shot("INSERT", 2, [(3, 1), (4, 1)])
    yield "choosing from a set", spread(1)
    yield "a member beside sets", selector.member("INSERT", 1)
    yield "reading members beside sets", read(action_profile_member={})
    yield "dropping the first set", selector.entry("DELETE", 1)
    yield "changing the second", selector.one_shot("MODIFY", 2, [(5, 2), (6, 1), (7, 2)])
    yield "choosing from the changed set", spread(2)
    yield "entries with sets", {"read": messages.all_entries(selector.table.id)}
    yield "dropping the second set", selector.entry("DELETE", 2)


def groups(selector):
    yield "members for groups", batch(*(selector.member("INSERT", n) for n in (30, 10, 20, 40)))
    yield "a set beside members", selector.one_shot("INSERT", 1, [(1, 1)])
    group = selector.group("INSERT", 1, [(10, 1), (30, 3), (20, 2)], max_size=7)
    yield "a group of members", batch(group, group)
    faults = [(99, 1)], [(10, 0)], [(10, 1), (10, 1)], [(10, 9)]
    yield "bad groups", batch(*(selector.group("INSERT", n, w) for n, w in enumerate(faults, 2)))
    yield "too large a group", selector.group("INSERT", 6, [], max_size=9)
    yield "resizing a group", selector.group("MODIFY", 1, [], max_size=6)
    yield "all groups of members", read(action_profile_group={"action_profile_id": selector.id})
    entries = [selector.entry("INSERT", n, action_profile_group_id=n) for n in (1, 2, 9)]
    yield "entries for a full, an empty and a missing group", batch(*entries)
    yield "choosing from a group", spread(1)
    yield (
        "deleting what is used",
        batch(selector.group("DELETE", 1, []), selector.member("DELETE", 10)),
    )
    yield "regrouping", selector.group("MODIFY", 1, [(10, 2), (30, 1), (40, 1)])
    replace = selector.member("DELETE", 20), selector.member("INSERT", 50)
    yield (
        "replacing a member",
        batch(*replace, selector.group("MODIFY", 1, [(50, 2), (40, 2), (10, 1)])),
    )
    yield "choosing from the changed group", spread(1)
    ports = {40: b"\x09"}
    yield (
        "watching a port that does not exist",
        selector.group("MODIFY", 1, [(10, 1), (40, 1), (50, 1)], ports),
    )
    yield "choosing among the other members", spread(1)
    yield "entries with groups", {"read": messages.all_entries(selector.table.id)}
