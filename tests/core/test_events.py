from collections import Counter

from p4delegate.core.events import (
    Core,
    CoreOptions,
    DelegatedTable,
    Findings,
    HomeFindings,
    Refusal,
    Update,
)
from p4delegate.model.match import Field, Match
from p4delegate.model.rule import Action
from p4delegate.model.writes import Op, RuleWrite, writes_in
from p4delegate.planning.forecast import TrendForecaster
from tests.support.model_network import star

FIELDS = [(Field("key", 8, 0), "ternary")]
SIZES = {"acl": {"s1": 10, "s2": 10, "s3": 10, "s4": 10}, "routes": {"s1": 20, "s3": 30}}


def two_tables():
    tables = {
        name: DelegatedTable(sizes, TrendForecaster(3), FIELDS) for name, sizes in SIZES.items()
    }
    return Core(star(0)[0], CoreOptions(), tables)


def fill(core, table, count):
    updates = [Update(Op.INSERT, Match(n, 0xFF), 1, Action(n)) for n in range(count)]
    return core.write(table, "s1", updates)


def test_each_table_of_a_switch_has_its_own_capacity_and_its_own_remote_switches():
    core = two_tables()

    outcomes = {table: fill(core, table, 60) for table in SIZES}

    for table, outcome in outcomes.items():
        held = Counter()
        for write in writes_in(outcome.steps):
            if isinstance(write, RuleWrite):
                held[write.switch] += len(write.rules) * (1 if write.op is Op.INSERT else -1)
                assert held[write.switch] <= SIZES[table][write.switch]
        assert held.keys() == SIZES[table].keys()
    assert outcomes["acl"].results.index(Refusal.NO_ROOM) > 2 * 10
    assert outcomes["routes"].results.index(Refusal.NO_ROOM) > 2 * 20


def test_a_restart_finds_nothing_to_write_in_either_table():
    core = two_tables()
    for table in SIZES:
        fill(core, table, 28)
    view = core.view

    restarted = two_tables()

    for table, sizes in SIZES.items():
        homes = {
            s: HomeFindings(view.rules(table, s), [*view.directory(table, s)], 0) for s in sizes
        }
        entries = {(s, n): its for s in sizes for n, its in view.entries(table, s).items() if its}
        for recovery in restarted.recover(table, Findings(homes, {"s1": entries})):
            list(recovery.build())
            assert not list(writes_in(restarted.finish_recovery(recovery).steps))
        assert restarted.view.use(table, "s1") == view.use(table, "s1")


def test_a_snapshot_changes_nothing_and_leaves_out_what_another_table_takes_of_a_link():
    core = two_tables()
    rules = fill(core, "routes", 30).results
    core.measure("routes", "s1", {rule.id: 1e6 for rule in rules}, rules[-1].id)
    core.end_period({})
    obstacles, away = core.view.obstacles, core.view.use("routes", "s3").hosted

    snapshot = core.view.snapshot("acl")

    assert snapshot.link_room["s1", "s3"][0] == 1e9 - away * 1e6
    assert (core.view.snapshot("acl"), core.view.obstacles) == (snapshot, obstacles)
