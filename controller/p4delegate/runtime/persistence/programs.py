"""Which program each switch runs: the one that an application pushed, or else the config's."""

import functools
import logging
from collections import Counter
from collections.abc import Iterable

from finsy.proto import p4r
from google.protobuf.message import DecodeError

from p4delegate.config import ControllerConfig
from p4delegate.errors import InputError, RunError
from p4delegate.from_settings import configured_programs
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.pipeline.program import Program
from p4delegate.runtime.persistence import entities
from p4delegate.runtime.persistence.hand_adopted import as_plain_program
from p4delegate.runtime.persistence.journal import Journal, damaged

log = logging.getLogger(__name__)


class Programs:
    def __init__(self, config: ControllerConfig) -> None:
        self._config = config
        self._configured = configured_programs(config)
        self._woven = functools.lru_cache(8)(self._weave)  # many switches get the same

    def pushed(self, config: p4r.ForwardingPipelineConfig) -> Program:
        """Raises `InputError`."""
        without_cookie = p4r.ForwardingPipelineConfig(
            p4info=config.p4info, p4_device_config=config.p4_device_config
        )
        return self._woven(without_cookie.SerializeToString(deterministic=True))

    def journalled(self, journal: Journal, place: str) -> Program | None:
        try:
            encoded = journal.pipeline(place)
            if encoded is None:
                return None
            return self.pushed(as_plain_program(p4r.ForwardingPipelineConfig.FromString(encoded)))
        except (DecodeError, InputError, TypeError) as error:
            raise damaged(journal.path, f"the program of {place}: {error}") from None

    def at_the_start(
        self, journal: Journal, names: Iterable[str] | None = None
    ) -> dict[str, Program]:
        """Does what `checked` does, and files the journal's entries as those programs need."""
        programs = self.checked(journal, names)
        with journal.transaction():
            for name, program in programs.items():
                entities.refile(journal, name, program)
        return programs

    def checked(self, journal: Journal, names: Iterable[str] | None = None) -> dict[str, Program]:
        """Returns each switch's program. Raises `RunError` if the journal does not suit one."""
        programs = {}
        for name in self._config.switches if names is None else names:
            programs[name] = self.journalled(journal, name) or self._configured[name]
            try:
                entities.check_fit(journal, name, programs[name])
            except P4Error as error:
                if error.code is Code.RESOURCE_EXHAUSTED:
                    raise RunError(
                        f"{journal.path}: {error.message}. Nothing was changed; name the table in"
                        ' the setting "delegate" to keep them all, or give it a larger size'
                    ) from None
                cause = f"it is for another P4 program: on {name}, {error.message}"
                raise RunError(
                    f"{journal.path}: {cause}; move it away, or restore the program"
                ) from None
            if not self._config.may_delegate:
                self._check_fit_at_home(journal, name, programs[name])
        return programs

    def _check_fit_at_home(self, journal: Journal, name: str, program: Program) -> None:
        """Without links, the rules that an earlier start has delegated would be in no table."""
        capacities = program.capacities(self._config.switches[name].capacity)
        if journal.count(name) <= min(capacities.values(), default=0):
            return
        counts = Counter(entry.table_id for *_, entry in entities.stored_rules(journal, name))
        for number, capacity in capacities.items():
            if counts[number] > capacity:
                raise RunError(
                    f"{journal.path}: {name} has {counts[number]:,} rules in"
                    f" {program.schemas[number].name}, and {capacity:,} slots. The config has no"
                    ' "links", so nothing was changed; list them, or set "links": "discover"'
                )

    def _weave(self, encoded: bytes) -> Program:
        config = self._config
        program = Program(
            p4r.ForwardingPipelineConfig.FromString(encoded), config.delegate, config.sharing
        )
        unmet = program.unmet_choices(config.delegate) + program.unmet_sharing()
        unmet += program.unmet_capacities(each.capacity for each in config.switches.values())
        for warning in (*program.warnings(), *unmet):
            log.warning("%s", warning)
        program.was_pushed = True
        for same in filter(program.is_the_same, dict.fromkeys(self._configured.values())):
            program.default_capacity = same.default_capacity
        return program
