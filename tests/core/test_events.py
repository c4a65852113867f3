from p4delegate.core.events import Core, CoreOptions, DelegatedTable, Refusal, Update
from p4delegate.model.match import Match
from p4delegate.model.rule import Action
from p4delegate.model.writes import Op, Write
from p4delegate.planning.forecast import TrendForecaster
from tests.support.model_network import recovered, star

SIZES = {"acl": {"s1": 10, "s2": 10, "s3": 10, "s4": 10}, "routes": {"s1": 20, "s3": 30}}


def two_tables():
    tables = {name: DelegatedTable(sizes, TrendForecaster(3)) for name, sizes in SIZES.items()}
    return Core(star(0)[0], CoreOptions(), tables)


def fill(core, table, count):
    updates = [Update(Op.INSERT, Match(n, 0xFF), 1, Action(n)) for n in range(count)]
    return core.write(table, "s1", updates)


def real_tables(core):
    return {(t, s): set(core.view.entries(t, s)) for t, sizes in SIZES.items() for s in sizes}


def test_each_table_of_a_switch_has_its_own_capacity_and_its_own_remote_switches():
    core, held = two_tables(), {}

    outcomes = {table: fill(core, table, 60) for table in SIZES}

    for table, outcome in outcomes.items():
        for op, entry in (step for step in outcome.steps if isinstance(step, Write)):
            entries = held.setdefault((entry.table, entry.switch), set())
            entries.add(entry) if op is Op.INSERT else entries.remove(entry)
            assert len(entries) <= SIZES[table][entry.switch]
    assert held == real_tables(core)
    assert outcomes["acl"].results.index(Refusal.NO_ROOM) > 2 * 10
    assert outcomes["routes"].results.index(Refusal.NO_ROOM) > 2 * 20


def test_a_restart_finds_nothing_to_write_in_either_table():
    core = two_tables()
    for table in SIZES:
        fill(core, table, 28)
    rules = {(table, "s1"): core.view.rules(table, "s1") for table in SIZES}
    found = [entry for entries in real_tables(core).values() for entry in entries]

    restarted = two_tables()

    for table, sizes in SIZES.items():
        assert recovered(restarted, sizes.keys(), rules, found, table=table) == []


def test_an_outcome_that_is_taken_back_leaves_no_trace():
    core = two_tables()
    fill(core, "acl", 15)
    before = real_tables(core)

    fill(core, "acl", 30).take_back()

    assert real_tables(core) == before


def test_a_snapshot_changes_nothing_and_leaves_out_what_another_table_takes_of_a_link():
    core = two_tables()
    rules = fill(core, "routes", 30).results
    core.measure("routes", {rule.id: 1e6 for rule in rules})
    core.end_period({})
    obstacles, away = core.view.obstacles, core.view.use("routes", "s3").hosted

    snapshot = core.view.snapshot("acl")

    assert snapshot.link_room["s1", "s3"][0] == 1e9 - away * 1e6
    assert (core.view.snapshot("acl"), core.view.obstacles) == (snapshot, obstacles)
