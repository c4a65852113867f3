"""Decides whether a switch can be taken over without the loss of an entry. It only reads.

A switch that the journal has never seen is adopted, which needs its program to be ours and all its
tables to be readable. Any other may be overwritten only if the operator says so.

That includes a switch that reports no pipeline. BMv2's P4Runtime server gives that answer until it
has been sent one, also while the switch forwards by a JSON from its command line and by entries
from Thrift. Nothing in P4Runtime tells that switch from an empty one.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from finsy.proto import p4i, p4r

from p4delegate.config import ControllerConfig
from p4delegate.errors import InputError, RunError
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.client import SwitchClient
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.pipeline.program import Program, pushed_source
from p4delegate.runtime.persistence.programs import Programs
from p4delegate.runtime.southbound.scouting import has_detour, running_pipeline

_NO_ANSWER = Code.UNAVAILABLE, Code.DEADLINE_EXCEEDED


class WouldWipeError(RunError):
    """Taking the switch over might delete entries that the journal does not have."""

    def __init__(self, switch: str, cause: str, way_out: str) -> None:
        self.switch = switch
        self.finding = f"{cause}; {way_out}"
        super().__init__(_in_one_line([self]))


def refusal_of_all(errors: Iterable[WouldWipeError]) -> RunError:
    """Returns one error that names every switch, since one flag would overwrite them all."""
    return RunError(_in_one_line(errors))


def _in_one_line(errors: Iterable[WouldWipeError]) -> str:
    by_finding = defaultdict[str, list[str]](list)
    for error in sorted(errors, key=lambda each: each.switch):
        by_finding[error.finding].append(error.switch)
    findings = (f"{', '.join(names)}: {finding}." for finding, names in by_finding.items())
    return f"{' '.join(findings)} Nothing was wiped; --overwrite-switches allows that"


class Adoptable(NamedTuple):
    """What was found on a switch whose entries can be adopted."""

    program: Program
    """The configured one, or the one that an application has pushed to the switch."""
    is_woven: bool
    has_delegations: bool
    """Whether some of its rules are on other switches."""
    has_rules: bool = False
    """Whether it is woven, and its delegated tables have entries."""


def _is_woven_from(running: p4r.ForwardingPipelineConfig, program: Program, cpu_port: int) -> bool:
    """Returns whether a switch runs the program as this release weaves it, at any table size."""
    return running.cookie.cookie >> 32 == program.for_switch(None, cpu_port).cookie.cookie >> 32


class FirstContact:
    """Examines one switch of a config, which is to run `program`."""

    def __init__(
        self, name: str, config: ControllerConfig, program: Program, programs: Programs
    ) -> None:
        self._name = name
        self._config = config
        self._switch = config.switches[name]
        self._program = program
        self._programs = programs

    async def check(self, *, is_known: bool) -> Adoptable | None:
        """Looks at the switch over a connection of its own. Raises `WouldWipeError` or `P4Error`.

        Returns None for a switch that the journal knows, since that is refilled and not adopted.
        """
        switch = self._switch
        client = SwitchClient(switch.switch_address, switch.device_id, switch.credentials())
        await client.open()
        try:
            if not is_known:
                return await self.check_adoptable(client, may_degrade=False)
            await self._check_not_in_other_use(client)
            return None
        finally:
            await client.close()

    async def check_adoptable(self, client: SwitchClient, *, may_degrade: bool) -> Adoptable:
        """Raises `WouldWipeError` unless all of the switch's entries can be read and kept.

        With `may_degrade`, a delegated table may have more entries than there is room for.
        """
        running = await running_pipeline(client)
        if running is None:
            raise WouldWipeError(
                self._name,
                "it reports no pipeline, as an empty switch does, but also a BMv2 that got its"
                " program on the command line or through Thrift",
                "make sure that it holds nothing that you need",
            )
        is_woven = has_detour(running.p4info)
        program = await self._woven_program(client) if is_woven else self._program
        if program is None or not program.is_described_by(running.p4info):
            raise WouldWipeError(
                self._name,
                "it runs another P4 program, whose entries cannot be adopted",
                'set "program" and "delegate" to what it runs',
            )
        entries = await self._read_tables(client, running.p4info)
        if is_woven:
            for table in program.tables.values():
                if table.classes and entries[table.classes.id]:
                    cause = (
                        f"it has rules in the shared {table.visible.name}, known only to a journal"
                    )
                    raise WouldWipeError(self._name, cause, "restore that journal")
            has_rules = any(entries[n] for each in program.tables.values() for n in each.real_ids)
            return Adoptable(program, True, _has_delegations(program, entries), has_rules)
        if running.p4info.value_sets:
            cause = "its program has a value set, which P4Runtime cannot read from BMv2"
            raise WouldWipeError(self._name, cause, "save its entries")
        self._check_room(entries, may_degrade=may_degrade)
        return Adoptable(program, False, False)

    async def _check_not_in_other_use(self, client: SwitchClient) -> None:
        """Someone may have given a switch another program and entries since the journal saw it."""
        running = await running_pipeline(client)
        if running is None or has_detour(running.p4info):
            return
        entries = await self._read_tables(client, running.p4info)
        if any(entries.values()):
            raise WouldWipeError(
                self._name,
                "it has entries under a program that this controller did not give it",
                "move the journal away to adopt them",
            )

    async def _woven_program(self, client: SwitchClient) -> Program | None:
        """Finds the program that the switch runs in woven form. A pushed one has a copy there."""
        running = await client.get_pipeline(whole=True)
        candidates = [self._program]
        if source := pushed_source(running):
            try:
                candidates.insert(0, self._programs.pushed(source))
            except InputError:  # an earlier release took it, and this one does not
                return None
        cpu_port = self._switch.cpu_port
        return next((each for each in candidates if _is_woven_from(running, each, cpu_port)), None)

    async def _read_tables(
        self, client: SwitchClient, p4info: p4i.P4Info
    ) -> dict[int, list[p4r.Entity]]:
        """Returns the entries of each table and action profile, by its id."""
        entries: dict[int, list[p4r.Entity]] = {}
        for preamble, query in _queries(p4info):
            try:
                entries.setdefault(preamble.id, []).extend(await client.read([query]))
            except P4Error as error:
                if error.code in _NO_ANSWER:
                    raise
                if error.code is Code.INVALID_ARGUMENT and not query.HasField("table_entry"):
                    continue  # the profile has action sets, which are read with their entries
                raise WouldWipeError(
                    self._name,
                    f"{preamble.name} cannot be read ({error.message}), as happens on BMv2 with"
                    " entries that came through Thrift",
                    "save those, and write them through P4Runtime",
                ) from None
        return entries

    def _check_room(self, entries: dict[int, list[p4r.Entity]], *, may_degrade: bool) -> None:
        """Refuses entries that cannot all be in force again under the configured sizes."""
        program = self._program
        has_links = self._config.links or self._config.discovers_links
        within_reach = self._config.switches.values() if has_links else [self._switch]
        for number, table in program.schemas.items():
            room = table.size
            if number in program.tables:
                if may_degrade:
                    continue
                room = sum(program.capacities(each.capacity)[number] for each in within_reach)
            count = len(entries.get(number, ()))
            if count > room:
                cause = f"it has {count:,} entries in {table.name}, which would hold {room:,}"
                raise WouldWipeError(self._name, cause, "raise that table's size or capacity")


def _queries(p4info: p4i.P4Info) -> Iterator[tuple[p4i.Preamble, p4r.Entity]]:
    for table in p4info.tables:
        if not table.is_const_table:
            yield table.preamble, messages.all_entries(table.preamble.id)
    for profile in p4info.action_profiles:
        members = p4r.ActionProfileMember(action_profile_id=profile.preamble.id)
        groups = p4r.ActionProfileGroup(action_profile_id=profile.preamble.id)
        yield profile.preamble, p4r.Entity(action_profile_member=members)
        yield profile.preamble, p4r.Entity(action_profile_group=groups)


def _has_delegations(program: Program, entries: dict[int, list[p4r.Entity]]) -> bool:
    return any(entries[table.directory.id] for table in program.tables.values())
