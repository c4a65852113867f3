"""Checks the settings that only the P4 program or the planner can judge."""

from p4delegate.config import ControllerConfig
from p4delegate.settings import PLANNERS


def check_against_program(config: ControllerConfig) -> None:
    """Raises `InputError`."""
    has_pins = any(switch.pinned for switch in config.switches.values())
    if has_pins or config.program or config.slices or config.planner not in PLANNERS:
        from p4delegate.from_settings import check_settings, make_planner
        from p4delegate.pipeline.program import Program

        check_settings(config, Program.load(config.program))
        make_planner(config)
