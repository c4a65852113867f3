"""Replays a command file on a model of the switch, and gives what that holds at the end."""

import functools
import inspect
import re
from collections.abc import Callable

from finsy.proto import p4i

from p4delegate.errors import InputError
from p4delegate.files import numbered_lines
from p4delegate.rules.commands.arguments import NoEquivalentError, NoSuchTableError
from p4delegate.rules.commands.resources import ResourceCommands
from p4delegate.rules.commands.tables import TableCommands
from p4delegate.rules.model import OtherProgramError, RuleFile

_COMMAND = re.compile(r"(table|act_prof|mc|mirroring|meter|register|counter)_\w+")
_COMMENT = re.compile(r"(?:^|\s)(?:#|//)")
_ONLY_PRINTS = re.compile(r"show_\w+|get_\w+|help|\w+_(dump\w*|info|read|get\w*|show\w*|num_\w+)")
_ONLY_SAVES = re.compile(r"serialize_state|write_config_to_file")
_QUEUES = re.compile(r"set_queue_(rate|depth)")
_NO_EQUIVALENT = re.compile(
    r"set_\w+|pvs_\w+|port_(add|remove)|mc_set_lag_membership|table_indirect_(re)?set_default\w*"
    r"|load_new_config_file|swap_configs|shell"
)


def read_commands(text: str, source: object, p4info: p4i.P4Info, *, skips_bad: bool) -> RuleFile:
    """Reads a command file. A sound command that would change forwarding is never left out.

    With `skips_bad`, a line that simple_switch_CLI would refuse too gets a warning, as it does
    there, and the other lines count.
    """
    tables = TableCommands(p4info)
    resources = ResourceCommands(p4info, tables.entries)
    notes = []
    for number, line in numbered_lines(text, source):
        name, *words = _COMMENT.split(line)[0].replace("=>", " => ").split() or [""]
        tables.place = resources.place = place = f"line {number}"
        try:
            if name == "reset_state":
                tables = TableCommands(p4info)
                resources = ResourceCommands(p4info, tables.entries)
            elif _ONLY_PRINTS.fullmatch(name) or _ONLY_SAVES.fullmatch(name):
                notes.append(f"{place}: {name} is left out: it changes nothing in the switch")
            elif _QUEUES.fullmatch(name):
                notes.append(f"{place}: {name} is left out: it has no P4Runtime equivalent")
            elif name:
                _run(name, words, tables, resources)
        except NoEquivalentError as error:
            cause = f"{error}, and packets would fare differently without it; take the line out"
            raise InputError(f"{source}: {place}: {name}: {cause}") from None
        except ValueError as error:
            if not skips_bad:
                kind = OtherProgramError if isinstance(error, NoSuchTableError) else InputError
                raise kind(f"{source}: {place}: {name}: {error}") from None
            notes.append(f"{place}: {name} is left out: {error}")
    copies = resources.replication
    file = RuleFile(source, tables.rules(), copies.group_entries(), copies.session_entries())
    file.others = [*tables.profile_parts(), *resources.settings]
    file.warnings = [f"{source}: {note}" for note in notes + resources.notes]
    return file


def _run(name: str, words: list[str], *interpreters: object) -> None:
    methods = (getattr(each, name, None) for each in interpreters if _COMMAND.fullmatch(name))
    if command := next(filter(None, methods), None):
        _check_count(command.__func__, len(words))
        command(*words)
    elif _NO_EQUIVALENT.fullmatch(name):
        raise NoEquivalentError("it has no P4Runtime equivalent")
    else:
        raise ValueError("simple_switch_CLI has no such command")


@functools.cache
def _check_count(method: Callable[..., None], count: int) -> None:
    """Raises `ValueError` unless a command's method takes this many words."""
    signature = inspect.signature(method)
    try:
        signature.bind("self", *range(count))
    except TypeError:
        _, *names = signature.parameters
        raise ValueError(f"it takes {', '.join(names)}") from None
