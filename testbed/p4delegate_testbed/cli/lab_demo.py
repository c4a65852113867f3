"""The demonstration on a user's program: overfill one of its tables, and show what moved."""

import contextlib
import functools
import random
import signal
import tempfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from finsy.proto import p4i, p4r

from p4delegate.cli.tables import plain_table, say, shared_pages, table_use
from p4delegate.config import Sharing
from p4delegate.errors import InputError, RunError
from p4delegate.from_settings import check_sharing
from p4delegate.model.match import Match, Range, RangeMatch
from p4delegate.model.rule import Action
from p4delegate.output import warn
from p4delegate.p4runtime.notation import format_fields
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline.program import Program
from p4delegate_testbed.labs.compiling import Compiler
from p4delegate_testbed.network.targets import Target
from p4delegate_testbed.testbed import Testbed
from p4delegate_testbed.topology.model import Topology

_LARGEST_TABLE, _BATCH, _SHOWN = 1024, 100, 5
_KEYS_PER_SLOT = 4


class Choice(NamedTuple):
    switch: str
    table: TableSchema
    peers: list[str]
    """The switch's neighbours that run the same program; if the table is shared, all that do."""
    is_shared: bool


def run_lab_demo(lab: Topology, directory: Path, target: Target, *, stay: bool) -> None:
    """Fills a table with generated entries. A shared one gets the same on all its members."""
    switch, table, peers, is_shared = _choose(lab)
    fitting = max(2, min(table.size, _LARGEST_TABLE, (1 << table.layout.width) // _KEYS_PER_SLOT))
    usual = {name: lab.switches[name].capacity or fitting for name in (switch, *peers)}
    lab = lab.with_capacity(usual if fitting < table.size else None)
    sizes = {name: lab.switches[name].capacity_of(table.name) or fitting for name in usual}
    say(f"Starting {len(lab.switches)} switches on {target.description}.")
    with Testbed.up(lab, directory, target=target) as testbed:
        warn(testbed.warnings)
        wanted = min(3 * sizes[switch], sum(sizes.values()) * 3 // 4)
        count = _fill(testbed, switch, table, wanted)
        for name in peers if is_shared else ():
            _fill(testbed, name, table, wanted)
        say(f"\n{table.name} has {sizes[switch]} slots on {switch}.")
        say(f"An ordinary P4Runtime client wrote {count} generated entries to it.")
        if is_shared:
            say(f"It filled the table of {', '.join(peers)} alike.")
        status = testbed.status()
        print(f"\n{table_use(status)}\n")
        for name, shared in status["shared_tables"].items():
            print(shared_pages(name, shared), end="\n\n")
        use = status["switches"][switch]["tables"][table.name]
        say(f"{use['rules'] - use['own']} of its {use['rules']} rules went remote, such as:")
        remote = _remote_rules(testbed, switch, table)
        print(plain_table(("is on", "rule"), islice(remote, _SHOWN)), end="\n\n")
        if findings := testbed.verify():
            raise RunError(f"the real tables differ from the rules: {findings[0]}")
        say("verify proves that every packet fares as it would in one large table.")
        if stay:
            say(f"\nThe testbed stays up until Ctrl-C: {testbed.description['controller']['page']}")
            with contextlib.suppress(KeyboardInterrupt):
                signal.pause()


def _choose(lab: Topology) -> Choice:
    """Prefers a shared table, then the switch with the most peers, and then the widest key."""
    with tempfile.TemporaryDirectory() as scratch:
        compiler = Compiler(Path(scratch), (), lab.p4c_args)
        load = functools.cache(lambda files: Program.load(files, lab.delegate, Sharing(lab.share)))
        programs = {
            n: load(s.program and compiler.files_of(s.program)) for n, s in lab.switches.items()
        }
    check_sharing(lab.share, programs.values())
    graph = lab.graph()
    choices = []
    for name, program in programs.items():
        alike = [other for other, its in programs.items() if its is program and other != name]
        neighbours = [other for other in alike if other in graph[name]]
        for table in (each for each in program.tables.values() if not each.visible.profile_id):
            peers = alike if table.classes else neighbours
            choices.append(Choice(name, table.visible, peers, bool(table.classes)))
    if not choices:
        raise InputError("the demo needs a delegable table with plain actions; `check` lists them")
    best = max(choices, key=lambda each: (each.is_shared, len(each.peers), each.table.layout.width))
    if not best.peers:
        raise InputError(
            "the demo needs two neighbouring switches that run the same program;"
            " try `p4delegate demo star --program FILE.p4`"
        )
    return best


def _fill(testbed: Testbed, switch: str, table: TableSchema, wanted: int) -> int:
    """Up to `wanted` rules in all. Tells how many are new; each of those matches a single key."""
    usable = [a for a in table.actions.values() if a.scope != p4i.ActionRef.DEFAULT_ONLY]
    action = min(usable, key=lambda each: len(each.parameters))
    rng, whole = random.Random(0), (1 << table.layout.width) - 1
    with testbed.client(switch) as client:
        present = {table.parse_key(each)[0].value for each in client.entries(table.alias)}
        testable = table.padding.matched(Match(0, whole)).mask
        drawn = dict.fromkeys(rng.randint(0, whole) & testable for _ in range(8 * wanted))
        entries = []
        for key in [key for key in drawn if key not in present][: max(0, wanted - len(present))]:
            ranges = [
                Range(field, value := field.of(Match(key)).value, value)
                for field, kind in table.fields.values()
                if kind == "range"
            ]
            entries.append(entry := p4r.TableEntry())
            table.fill_key(
                entry, RangeMatch.narrowing(Match(key, whole), ranges), int(table.needs_priority)
            )
            table.fill_action(entry, Action(action.id, (0,) * len(action.parameters)))
        batches = (entries[start : start + _BATCH] for start in range(0, len(entries), _BATCH))
        return sum(not error for batch in batches for error in client.insert(batch))


def _remote_rules(testbed: Testbed, switch: str, table: TableSchema) -> Iterator[tuple[str, str]]:
    with testbed.client(switch, None) as client:
        entries = client.entries(table.alias)
    for entry in reversed(entries):
        fields = format_fields(table.layout, table.parse_key(entry)[0])
        answer = testbed.explain(switch, fields, table=table.name)
        if answer["state"] == "delegated":
            yield answer["switch"], answer["rule"]
