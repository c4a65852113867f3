"""Runs one STF test on one switch."""

from contextlib import closing

from p4delegate.errors import InputError
from p4delegate.p4runtime.status import P4Error
from tools.stf.script import Frame
from tools.stf.switches import Switch, SwitchError


def failure(switch: Switch, config, script):
    """Why the test fails, or None if it passes. Closes the switch."""
    outputs = []
    try:
        with closing(switch):
            switch.load(config)
            for step in script.steps:
                if isinstance(step, Frame):
                    switch.send(*step)
                    outputs += switch.collect()  # so that no frame overtakes another
                else:
                    switch.write([step])
            outputs += switch.collect(script.missing(outputs))
    except P4Error as error:
        return f"{error.code.name}: {error.message}"
    except (InputError, SwitchError) as error:
        return str(error)
    return script.complaint(outputs)
