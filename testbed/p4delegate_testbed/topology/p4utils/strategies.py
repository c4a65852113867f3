"""The addresses that p4-utils' strategies `l2`, `mixed` and `l3` give out."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from p4delegate.files import whole_number
from p4delegate_testbed.topology.p4utils.app_file import free_numbers


class Assigned(NamedTuple):
    """A host's address, with its prefix length, and the host's gateway."""

    ip: str
    gateway: str | None


def assign_hosts(strategy: str, links: Sequence[tuple[str, int]]) -> Iterator[Assigned]:
    """Yields an address for each link, which is a host's name and its switch's device id.

    Host hN has the number N. Any other gets the first number that is free, in the links' order.
    """
    numbers = [whole_number(host[1:]) if host.startswith("h") else None for host, _ in links]
    for index, (_, device_id) in enumerate(links):
        number = numbers[index]
        if number is None:
            in_the_same_subnet = (
                taken
                for taken, (_, other_id) in zip(numbers, links, strict=True)
                if strategy == "l2" or other_id == device_id
            )
            number = next(free_numbers(in_the_same_subnet))
            numbers[index] = number
        yield _address(strategy, device_id, number)


def address_between_switches(first_id: object, second_id: object, side: int) -> str:
    """Returns what `mixed` and `l3` label side 1 or 2 of a link between two switches with."""
    return f"20.{first_id}.{second_id}.{side}/24"


def _address(strategy: str, device_id: int, number: int) -> Assigned:
    if strategy == "l2":
        return Assigned(f"10.0.{number >> 8}.{number & 255}/16", None)
    if strategy == "mixed":
        subnet = f"10.{device_id >> 8}.{device_id & 255}"
        return Assigned(f"{subnet}.{number}/24", f"{subnet}.254")
    return Assigned(f"10.{device_id}.{number}.2/24", f"10.{device_id}.{number}.1")
