"""Checks the settings that only the P4 program or the planner can judge."""

from __future__ import annotations

from p4delegate.runtime.config import ControllerConfig
from p4delegate.settings import PLANNERS


def check_against_program(config: ControllerConfig) -> None:
    """Raises `InputError`."""
    has_pins = any(switch.pinned for switch in config.switches.values())
    if has_pins or config.program or config.slices or config.planner not in PLANNERS:
        from p4delegate.planners import make_planner, template_scheme
        from p4delegate.runtime.program import Program

        layout = Program.load(config.program).visible_table.layout
        template_scheme(config, layout)
        config.pinned_regions(layout)
        make_planner(config)
