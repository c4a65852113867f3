"""What an experiment may vary. It is here so that the command line can offer it at no cost."""

from enum import Enum


class Method(str, Enum):
    """What happens when a table is full."""

    UNBOUNDED = "unbounded"
    """It never is."""
    DELEGATE = "delegate"
    REFUSE = "refuse"
    """A new flow's packets are dropped until there is room."""
    EVICT = "evict"
    """The least recently used rule makes way."""
    SOFTWARE = "software"
    """Rules go to a software switch, and the busiest come back."""

    @property
    def needs_controller(self) -> bool:
        """If not, the application writes straight to bare switches."""
        return self in (Method.DELEGATE, Method.SOFTWARE)


class Protocol(str, Enum):
    UDP = "udp"
    TCP = "tcp"
