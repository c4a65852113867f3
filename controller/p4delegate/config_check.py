"""Checks the settings that only the P4 program or the planner can judge."""

from p4delegate.config import ControllerConfig
from p4delegate.settings import PLANNERS


def check_against_program(config: ControllerConfig) -> None:
    """Raises `InputError`."""
    has_own = any(switch.pinned or switch.program for switch in config.switches.values())
    if has_own or config.program or config.slices or config.planner not in PLANNERS:
        from p4delegate.from_settings import configured_programs, make_planner

        configured_programs(config)
        make_planner(config)
