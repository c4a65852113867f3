"""The template scheme that a config asks for."""

from __future__ import annotations

from p4delegate.errors import InputError
from p4delegate.model.match import KeyLayout, Match
from p4delegate.model.values import parse_match
from p4delegate.planning.templates import FoundRegions, IngressPorts, Slices, TemplateScheme
from p4delegate.runtime.config import ControllerConfig


def template_scheme(config: ControllerConfig, layout: KeyLayout) -> TemplateScheme:
    if config.templates == "regions":
        return FoundRegions()
    if config.templates == "ports":
        if "in_port" not in layout:
            raise InputError('templates: "ports" needs a field called in_port in the table')
        return IngressPorts(layout["in_port"])
    slices: list[Match] = []
    for index, patterns in enumerate(config.slices):
        try:
            region = parse_match(layout, patterns)
        except ValueError as error:
            raise InputError(f"slices[{index}].{error}") from None
        for earlier, other in enumerate(slices):
            if other.overlaps(region):
                raise InputError(f"slices[{index}]: overlaps slices[{earlier}]; narrow one of them")
        slices.append(region)
    return Slices(tuple(slices))
