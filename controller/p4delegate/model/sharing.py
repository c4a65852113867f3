"""What a *shared* table adds to rules and keys.

The switches that have a shared table are its *members*. They keep one entry for all their rules of
one key. The entry answers with a *class*, and each member maps the class to an action of its own.
"""

from p4delegate.model.match import Field, Match, RangeMatch

SHARED = "(shared)"
"""Stands for the owner of a shared table's entries. No switch has such a name."""
MOST_MEMBERS = 32
"""Members are numbered below this. With priorities, the table's key has a bit for each."""
CLASS = -3
"""A shared entry's action has this id. Its one argument is the class."""
CLASS_BITS = 64
"""A class is a hash of what it stands for, so that it needs no journal."""
FIRST_MEMBERS_RULE = 1 << 60
"""The ids of members' rules begin here. Each names its member and its entry."""


def rule_id_for(entry_id: int, member: int) -> int:
    """Returns the id of the rule that a member has in an entry."""
    return FIRST_MEMBERS_RULE + entry_id * MOST_MEMBERS + member


def entry_id_of(rule_id: int) -> int:
    """Returns the id of the entry that stands for a member's rule."""
    return (rule_id - FIRST_MEMBERS_RULE) // MOST_MEMBERS


def members_field(key_bits: int) -> Field:
    """Returns the field above a key of this width, in which a packet has its member's bit set."""
    return Field("members", MOST_MEMBERS, key_bits)


def only_for(match: Match, members: int, field: Field) -> Match:
    """Returns a match for some members, given as bits. It wants the others' bits to be clear."""
    every_bit = field.full_mask << field.shift
    mask = match.mask & ~every_bit | (field.full_mask ^ members) << field.shift
    return RangeMatch.narrowing(Match(match.value, mask), match.ranges)
