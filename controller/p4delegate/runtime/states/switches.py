"""The states of a switch, and the events that take it from one to another."""

from enum import Enum, auto


class SwitchState(Enum):
    """Only `RealSwitch.take` changes a switch's state."""

    DOWN = auto()
    """There is no connection to it."""
    PREPARING = auto()
    """The controller is its primary, and is giving it its program and its other entities."""
    UP = auto()
    OVERRULED = auto()
    """It is as the controller has left it, but another client is its primary."""
    SHUT_OUT = auto()
    """It has lost the controller to another primary, so it may be forwarding by unknown rules."""
    EMPTYING = auto()
    """It is to get a new program, and its guests are leaving first."""
    LOADING = auto()
    """It is getting that program."""

    @property
    def is_up(self) -> bool:
        """Whether its tables are known, so that packets may rely on them."""
        return self in (SwitchState.UP, SwitchState.OVERRULED, SwitchState.EMPTYING)

    def after(self, event: "SwitchEvent") -> "SwitchState":
        """Returns the next state. An event that is not in the table changes nothing."""
        return TRANSITIONS[self].get(event, self)


class SwitchEvent(Enum):
    """What can happen to a switch."""

    WON = auto()
    """The controller has become its primary."""
    OUTBID = auto()
    """Another client has."""
    PREPARED = auto()
    FAILED = auto()
    PUSHED = auto()
    """An application or a reload has a new program for it."""
    EMPTIED = auto()
    """No further guest can leave it."""


_State, _Event = SwitchState, SwitchEvent
_UNTIL_PREPARED = {
    _Event.PREPARED: _State.UP,
    _Event.OUTBID: _State.SHUT_OUT,
    _Event.FAILED: _State.DOWN,
}
TRANSITIONS = {
    _State.DOWN: {_Event.WON: _State.PREPARING, _Event.OUTBID: _State.SHUT_OUT},
    _State.PREPARING: _UNTIL_PREPARED,
    _State.UP: {
        _Event.OUTBID: _State.OVERRULED,
        _Event.FAILED: _State.DOWN,
        _Event.PUSHED: _State.EMPTYING,
    },
    _State.OVERRULED: {_Event.WON: _State.UP, _Event.FAILED: _State.SHUT_OUT},
    _State.SHUT_OUT: {_Event.WON: _State.PREPARING},
    _State.EMPTYING: {
        _Event.PREPARED: _State.UP,
        _Event.OUTBID: _State.OVERRULED,
        _Event.FAILED: _State.DOWN,
        _Event.EMPTIED: _State.LOADING,
    },
    _State.LOADING: _UNTIL_PREPARED,
}
