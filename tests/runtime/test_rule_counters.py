import pytest
from finsy.proto import p4r

from p4delegate.model.match import Match
from p4delegate.pipeline.tags import read_tag
from p4delegate.runtime.southbound.rule_counters import RuleCounters
from tests.support.model_network import TABLE, ModelNetwork, star


@pytest.mark.parametrize("is_survivor_first", [True, False])
def test_of_two_entries_that_a_crash_has_left_the_survivor_keeps_its_tag(is_survivor_first):
    network = ModelNetwork(star(8))
    network.insert("s1", Match(1, 1), 1)
    (survivor,) = network.entries("s1")
    found = [(survivor, 11), (needless := survivor._replace(priority=5), 22)]
    counters = RuleCounters(network.view, lambda _: 0)

    for entry, serial in found if is_survivor_first else reversed(found):
        counters.take_over(entry, serial)
    counters.forget(needless)

    modified = p4r.TableEntry.FromString(counters.tagger(TABLE, "s1")(survivor, False))
    assert read_tag(modified.metadata).serial == 11
