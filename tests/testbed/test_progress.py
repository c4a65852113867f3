"""Long work shows its progress at a terminal, and never in what a command prints."""

import pytest

from p4delegate.output import tracked

MANY = 12_000


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_loop_has_a_bar_only_at_a_terminal(is_terminal, monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(is_terminal)))
    monkeypatch.setenv("TTY_INTERACTIVE", str(int(is_terminal)))
    monkeypatch.setenv("TERM", "xterm")

    with tracked("Counting", range(MANY), MANY) as numbers:
        print(sum(numbers))

    printed = capsys.readouterr()
    assert printed.out == f"{MANY * (MANY - 1) // 2}\n"
    assert ("Counting" in printed.err) == is_terminal
