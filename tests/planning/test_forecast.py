import pytest

from p4delegate.model.match import Match
from p4delegate.planning.forecast import RuleFacts, TrendForecaster
from p4delegate.planning.snapshot import Template, TemplateOutlook


def after(*periods):
    forecaster = TrendForecaster(look_ahead=3)
    for ages in periods:
        forecaster.observe({"s1": ages}, {})
    return forecaster


def test_a_steady_rise_is_expected_to_go_on():
    assert after({0: 10}, {0: 10, 1: 10}).demand("s1") == (30, 40, 50)


def test_a_lone_burst_is_no_trend():
    assert after({}, {0: 300}).demand("s1") == (300, 300, 300)


def test_rules_are_expected_to_leave_at_the_age_at_which_others_left():
    steady = [{0: 100}, {0: 100, 1: 100}] + [{0: 100, 1: 100, 2: 100}] * 20

    assert after(*steady).demand("s1") == pytest.approx((300, 300, 300), abs=1)
    assert after(*steady, {1: 100, 2: 100}).demand("s1") == pytest.approx((100, 0, 0), abs=1)


def test_a_template_gets_its_share_of_the_newcomers_at_its_usual_rate():
    forecaster = after({0: 10}, {0: 10, 1: 10})
    away, home = RuleFacts([1, 2], [0, 0], [700, 700]), RuleFacts([3, 4], [1, 1], [300, 300])

    outlook = forecaster.outlook(TemplateOutlook(Template("s1", Match(), 1), None), away, home)

    assert outlook.remote_rules == (4, 6, 8)
    assert outlook.remote_bits == (2400, 3400, 4400)
