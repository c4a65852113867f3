"""The two ways in which a command fails. Both carry one line that names the place and the cause."""

import re

_ENDLESS_WORD = re.compile(r"\S{300,}")  # longer than any path that a message should show whole
_LONGEST_MESSAGE = 4000


class InputError(Exception):
    """A file or an argument is wrong. Commands exit with 2."""

    def __init__(self, message: str) -> None:
        super().__init__(abridged(message))


class RunError(Exception):
    """The input was fine, but the work or a check failed. Commands exit with 1."""


def abridged(message: str) -> str:
    """Cuts the middle out of what it quotes at length, and keeps the place and the cause."""
    message = _ENDLESS_WORD.sub(lambda word: _without_the_middle(word[0], 24), message)
    return _without_the_middle(message, 300) if len(message) > _LONGEST_MESSAGE else message


def _without_the_middle(text: str, kept: int) -> str:
    return f"{text[:kept]}[{len(text) - 2 * kept:,} more characters]{text[-kept:]}"
