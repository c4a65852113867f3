"""Long work shows its progress at a terminal, and never in what a command prints."""

import pytest

from p4delegate.output import counted, progress

MANY = 12_000


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_loop_has_a_bar_only_at_a_terminal(is_terminal, monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(is_terminal)))
    monkeypatch.setenv("TTY_INTERACTIVE", str(int(is_terminal)))
    monkeypatch.setenv("TERM", "xterm")

    with progress("Reading", total=None):
        print(sum(counted("Counting", range(MANY), MANY)))

    printed = capsys.readouterr()
    assert printed.out == f"{MANY * (MANY - 1) // 2}\n"
    assert ("Counting" in printed.err) == is_terminal


def test_library_code_has_a_bar_only_within_that_of_a_command(monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TTY_INTERACTIVE", "1")
    monkeypatch.setenv("TERM", "xterm")

    with progress("Reading", total=None):
        assert len([*counted("Within", range(MANY), MANY)]) == MANY
    assert len([*counted("Outside", range(MANY), MANY)]) == MANY

    printed = capsys.readouterr()
    assert "Within" in printed.err
    assert "Outside" not in printed.err
    assert printed.out == ""
