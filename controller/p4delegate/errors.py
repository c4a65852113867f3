"""The two ways in which a command fails. Both carry one line that names the place and the cause."""


class InputError(Exception):
    """A file or an argument is wrong. Commands exit with 2."""


class RunError(Exception):
    """The input was fine, but the work or a check failed. Commands exit with 1."""
