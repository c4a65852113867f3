"""Two controllers for one network, and journals that are out of date or gone."""

import shutil
import time
from pathlib import Path

import pytest

from p4delegate.p4runtime.status import P4Error
from p4delegate.runtime.persistence.backups import back_up
from tests.support import live, small

FLOWS = live.flows(60)


def test_a_second_controller_leaves_the_switches_alone_unless_told_to_take_over(site):
    first, second = site.operator(), site.operator()
    assert first.start()
    first.install(FLOWS[:30])

    assert not second.start()

    assert "another controller is in charge of s" in second.log()
    first.install(FLOWS[30:40])

    assert second.start("--take-over")

    live.eventually(lambda: not first.status()["in_charge"])
    assert "has been deposed" in first.log()
    assert "has been deposed" in first.run("status").stdout
    with first.client("s1") as client, pytest.raises(P4Error, match="deposed"):
        live.install(client, FLOWS[40:])
    second.install(FLOWS[40:])
    second.stop()
    live.assert_all_arrive(site.testbed, FLOWS)

    first.stop()
    assert not first.start()
    assert "the journal is older" in first.log()


def test_switches_that_remember_election_ids_are_won_back(site, target):
    if target == "bmv2":
        pytest.skip("BMv2 forgets election ids")
    for name in "s1", "s2":
        site.replace_switch(name, lambda command: [*command, "--remember-election-ids"])
    first, second = site.operator(["s1", "s2"]), site.operator(["s1", "s2"])
    assert first.start()
    site.testbed.client("s1", live.HIGHEST_ELECTION_ID, direct=True).close()
    live.eventually(lambda: not first.status()["switches"]["s1"]["problems"])
    first.install(FLOWS[:25])
    first.stop()
    assert first.start()

    assert not second.start()
    assert second.start("--take-over")

    second.install(FLOWS[25:35])
    live.assert_all_arrive(site.testbed, FLOWS[:35])


def test_a_journal_that_is_older_than_the_switches_deletes_nothing_unless_told_to(site, tmp_path):
    operator = site.operator()
    assert operator.start()
    operator.install(FLOWS[:30])
    assert operator.run("backup", tmp_path / "copy").returncode == 0
    operator.install(FLOWS[30:])
    operator.stop()
    operator.remove_journal()
    shutil.copy(tmp_path / "copy", operator.journal)

    assert not operator.start()

    assert "the journal is older than s" in operator.log()
    live.assert_all_arrive(site.testbed, FLOWS)

    assert operator.start("--overwrite-switches")
    assert len(operator.rules()) == 30
    assert operator.verify() == []


def test_a_backup_taken_under_writes_restores_all_that_was_acknowledged_before(site, tmp_path):
    operator, backup = site.operator(), tmp_path / "backup"
    assert operator.start()
    operator.install(FLOWS[:40])
    with operator.client("s1") as client:

        def churn():
            live.install(client, FLOWS[40:])
            live.remove(client, FLOWS[40:])

        with live.in_background(churn):
            assert operator.run("backup", backup).returncode == 0
        live.remove(client, FLOWS[:40])

    assert "older than the switches" in operator.run("restore", backup).stderr
    assert operator.rules() == []
    assert operator.run("restore", backup, "--overwrite-switches").returncode == 0
    live.assert_all_arrive(site.testbed, FLOWS[:40])

    operator.stop()
    operator.remove_journal()
    for name in site.testbed.topology.switches:
        site.testbed.kill(name, restart=True)
    assert operator.run("restore", backup).returncode == 0
    assert operator.start()
    live.assert_all_arrive(site.testbed, FLOWS[:40])


def test_without_its_journal_a_controller_finds_the_pushed_program_and_its_rules(site):
    operator, config = site.operator(["s1", "s2"]), small.program("decap")
    assert operator.start()
    for name in "s2", "s1":
        with operator.client(name) as client:
            client.set_pipeline(config)
    with operator.client("s1") as client:
        assert not any(client.insert(small.rule(config, key, 2) for key in range(30)))
        before = live.canonical(client.entries("t"))
    operator.stop()
    operator.remove_journal()

    assert operator.start()

    with operator.client("s1") as client:
        assert live.canonical(client.entries("t")) == before
    assert "A switch cannot tell of its degraded rules" in operator.log()


def test_rules_that_were_found_on_the_switches_are_safe_from_an_old_journal_too(site, tmp_path):
    operator = site.operator()
    assert operator.start()
    operator.install(FLOWS[:10])
    assert operator.run("backup", tmp_path / "copy").returncode == 0
    operator.install(FLOWS[10:30])
    operator.stop()
    operator.remove_journal()
    assert operator.start()  # from the switches alone
    operator.stop()
    operator.remove_journal()
    shutil.copy(tmp_path / "copy", operator.journal)

    assert not operator.start()

    live.assert_all_arrive(site.testbed, FLOWS[:30])


def test_no_restore_and_no_copy_loses_the_rules_of_a_history_that_has_forked(site, tmp_path):
    operator = site.operator()
    assert operator.start()
    operator.install(FLOWS[:5])
    assert operator.run("backup", tmp_path / "monday").returncode == 0
    for flow in FLOWS[5:20]:
        operator.install([flow])
        time.sleep(0.02)  # so that Tuesday is further on than the fork by any measure
    assert operator.run("backup", tmp_path / "tuesday").returncode == 0
    assert operator.run("restore", tmp_path / "tuesday").returncode == 0  # it is current
    assert operator.run("restore", tmp_path / "monday", "--overwrite-switches").returncode == 0
    operator.install(FLOWS[20:])

    assert "it lacks 40" in operator.run("restore", tmp_path / "tuesday").stderr
    operator.stop()
    assert "it lacks 40" in operator.run("restore", tmp_path / "tuesday").stderr
    operator.remove_journal()
    shutil.copy(tmp_path / "tuesday", operator.journal)
    assert not operator.start()
    live.assert_all_arrive(site.testbed, FLOWS[:5] + FLOWS[20:])

    assert operator.run("restore", tmp_path / "tuesday", "--overwrite-switches").returncode == 0
    assert operator.start()
    assert len(operator.rules()) == 20


def test_a_copy_that_lacks_only_the_last_write_before_a_crash_is_found_out(site, tmp_path):
    operator = site.operator()
    assert operator.start()
    with operator.client("s1") as client:
        live.install(client, FLOWS[:1])
        back_up(operator.journal, tmp_path / "copy")
        live.install(client, FLOWS[1:2])
        operator.stop()
    operator.remove_journal()
    shutil.copy(tmp_path / "copy", operator.journal)

    assert not operator.start()

    live.assert_all_arrive(site.testbed, FLOWS[:2])


def test_a_backup_that_is_taken_after_a_crash_is_complete(site, tmp_path):
    operator = site.operator()
    assert operator.start()
    with operator.client("s1") as client:
        live.install(client, FLOWS[:1])
        live.install(client, FLOWS[1:2])
        operator.stop()
    back_up(operator.journal, tmp_path / "copy")
    operator.remove_journal()
    shutil.copy(tmp_path / "copy", operator.journal)

    assert operator.start()

    assert len(operator.rules()) == 2


def test_a_backup_of_the_last_release_comes_back_whole(site):
    operator = site.operator()
    backup = Path(__file__).parents[1] / "released/forked.journal"
    assert operator.run("restore", backup).returncode == 0

    assert operator.start_with()

    live.assert_all_arrive(site.testbed, live.flows(10) + live.flows(40, first=30))
