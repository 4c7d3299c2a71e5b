"""Which rows a run records, and when."""

import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abm import Flow, InputError, Parameter, Parameters, Pulse, Repeat
from abm.models import built_in
from abm.rules.system.setup import prepare
from tests.rules.zoo import fish, flowing, model_of, p, prey

q = Parameters(p, days=2, light=Parameter(3, infinite=True))
DAY = Flow("dusk", [prey.at_rate(1).dies()], length=q.light)
NIGHT = Flow("dawn", [prey.at_rate(1).dies()], length=1)
CULL = Pulse("cull", [prey.chance(0.5).dies()])
ONE_FLOW = flowing(prey.at_rate(1).dies())
SEASONS = model_of([Repeat(q.days, DAY, NIGHT), CULL], parameters=q, period=1)


def rows(model, parameters=None, **settings):
    timeline = prepare(model, parameters, **settings).timeline
    return list(zip(timeline.times.tolist(), timeline.stages, strict=True))


def test_the_last_time_is_recorded_off_the_grid_and_times_are_tidy():
    times = [time for time, _ in rows(ONE_FLOW, until=0.35, record_every=0.1)]
    assert times == [0, 0.1, 0.2, 0.3, 0.35]


@given(st.floats(1e-3, 1e3), st.floats(1e-3, 3))
def test_one_flow_records_at_even_steps_from_start_to_end(until, share):
    times = prepare(ONE_FLOW, until=until, record_every=until * share).timeline.times
    steps = np.diff(times)
    assert (times[0], times[-1]) == (0, until)
    assert steps[:-1] == pytest.approx(until * share, rel=1e-8)
    assert 0 < steps[-1] <= until * share * (1 + 1e-8)


def test_flows_keep_their_own_clock_unless_a_period_is_given():
    own = model_of([DAY, NIGHT, CULL], parameters=q)
    assert rows(own, until=4) == [(0, "start"), (3, "dusk"), (4, "dawn"), (4, "cull")]
    assert [time for time, _ in rows(SEASONS, until=1)] == [0, 0.375, 0.5, 0.875, 1, 1]


def test_endless_flows_share_the_period_equally():
    times = [time for time, _ in rows(SEASONS, {"light": math.inf}, until=1)]
    assert times == [0, 0.25, 0.5, 0.75, 1, 1]


def test_pulses_alone_take_one_unit_a_pass():
    assert rows(model_of(CULL), until=2) == [(0, "start"), (1, "cull"), (2, "cull")]


def test_search_image_records_each_dusk_and_each_breeding():
    found = rows(built_in("search-image"), {"season_days": 7}, until=3)
    for year in (1, 2, 3):
        times, stages = zip(*found[8 * year - 7 : 8 * year + 1], strict=True)
        assert times == pytest.approx([year - 1 + day / 7 for day in (*range(1, 8), 7)])
        assert stages == ("dusk",) * 7 + ("breeding",)


@given(st.integers(0, 9), st.floats(0.01, 50), st.integers(1, 6))
def test_legs_follow_on_without_a_gap_and_number_every_row(days, light, years):
    timeline = prepare(SEASONS, {"days": days, "light": light}, until=years).timeline
    legs = timeline.legs
    assert len(legs) == years * (2 * days + 1)
    assert all(first.end == second.start for first, second in pairwise(legs))
    assert [leg.row for leg in legs] == list(range(1, len(timeline.times)))
    assert [leg.end for leg in legs] == list(timeline.times[1:])
    assert legs[-1].end == years


def test_a_run_may_end_at_any_recorded_stage():
    assert rows(SEASONS, until=1.375)[-1] == (1.375, "dusk")


@pytest.mark.parametrize(
    ("model", "parameters", "settings", "remedy"),
    [
        (SEASONS, {}, {"until": 0.4}, "Use 0.375 or 0.5"),
        (SEASONS, {}, {"until": 0.1}, "Use 0.375."),
        (SEASONS, {}, {"until": 1e9}, "Use 200000 or less"),
        (SEASONS, {"days": 1e9}, {}, "a repeat needs"),
        (SEASONS, {}, {"record_every": 0.1}, "leave it out"),
        (ONE_FLOW, {}, {"until": math.inf}, "finite"),
        (ONE_FLOW, {}, {"record_every": 1e-9}, "Use 1e-05 or more"),
        (model_of(Repeat(q.days, DAY), parameters=q), {"days": 0}, {}, "records nothing"),
        (model_of(CULL, species=[prey, fish]), {}, {}, "flows of finite length"),
    ],
)
def test_an_impossible_timeline_is_refused_with_a_remedy(model, parameters, settings, remedy):
    with pytest.raises(InputError, match=remedy):
        prepare(model, parameters, **settings)
