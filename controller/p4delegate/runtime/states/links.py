"""The states of a link, and the findings that take it from one to another."""

from enum import Enum, auto


class LinkState(Enum):
    """Only `Availability.note` changes a link's state."""

    UNCHECKED = auto()
    """Its switches have not yet been up together."""
    SOUND = auto()
    LOSSY = auto()
    """It loses some frames, so it holds only the rules that fit nowhere else."""
    CUT = auto()
    """It has worked, and now carries nothing."""
    FAULTY = auto()
    """It is miswired or too narrow, or has never been seen to work."""

    @property
    def has_passed(self) -> bool:
        """Whether it is known to lead where the config says, and to be wide enough."""
        return self not in (LinkState.UNCHECKED, LinkState.FAULTY)

    def after(self, finding: "Finding") -> "LinkState":
        """Returns the next state. A finding that is not in the table changes nothing."""
        return TRANSITIONS[self].get(finding, self)


class Finding(Enum):
    """What a check has found. Of a link's two directions, the one that is listed later counts."""

    CLEAN = auto()
    """All of many frames have arrived."""
    CARRIES = auto()
    """A frame of full size has arrived, and too few were lost to speak of."""
    LOSES = auto()
    SILENT = auto()
    """Nothing certain was heard. The link may be cut, or merely busy."""
    DEAD = auto()
    """Nothing at all arrives, while both switches answer."""
    DEFECTIVE = auto()
    """Frames arrive at another port, or only small ones do."""


_ANY_STATE = {
    Finding.CLEAN: LinkState.SOUND,
    Finding.LOSES: LinkState.LOSSY,
    Finding.DEFECTIVE: LinkState.FAULTY,
}
TRANSITIONS = {
    LinkState.UNCHECKED: _ANY_STATE
    | {
        Finding.CARRIES: LinkState.SOUND,
        Finding.SILENT: LinkState.FAULTY,
        Finding.DEAD: LinkState.FAULTY,
    },
    LinkState.SOUND: _ANY_STATE | {Finding.DEAD: LinkState.CUT},
    LinkState.LOSSY: _ANY_STATE | {Finding.DEAD: LinkState.CUT},
    LinkState.CUT: _ANY_STATE | {Finding.CARRIES: LinkState.SOUND},
    LinkState.FAULTY: _ANY_STATE | {Finding.CARRIES: LinkState.SOUND},
}
