"""Table entries for any program."""

from finsy.proto import p4r

from p4delegate.model.rule import Action
from p4delegate.p4runtime.notation import parse_match


def entry_of(table, match, action, priority=0):
    """`action` is an alias and its arguments, or the fields of a `TableAction`."""
    entry = p4r.TableEntry(action=action if isinstance(action, dict) else None)
    table.fill_checked_key(entry, parse_match(table.layout, match), priority)
    if not isinstance(action, dict):
        table.fill_action(entry, Action(table.action(action[0]).id, action[1:]))
    return entry
