"""With inputs too, nothing that only looks at a run changes it."""

import numpy as np
import pytest

from abm import Normal, Poisson
from abm.engines.core.positions import at_row
from abm.engines.core.runs import Job
from abm.engines.counts import exact
from abm.engines.state import advance, start
from abm.rules.system.draws import draw
from abm.rules.system.inside import asked_marks, with_marks
from tests.engines.inputs.worlds import AGED_POND, CAME, COMPILED, POND, named, pond, run
from tests.statistics import LEVEL, p_mean, p_variance

BUSY = {"level": 1, "wave": 1, "wet": 1, "luck": 1, "death": 1, "breed": 0.3, "crowd": 0.2}
BUSY |= {"when": 1.7, "stock": 0.5, "start": Poisson(2)}
SIZES = [(*case, 20) for case in COMPILED] + [(POND, "exact", 1e5), (POND, "leap", 1e5)]


@pytest.mark.parametrize(
    ("model", "engine", "size"), [*SIZES, (POND, "mesa", 20), (AGED_POND, "mesa", 20)], ids=named
)
def test_records_rows_inside_flows_and_workers_leave_a_run_as_it_was(model, engine, size):
    setup = pond(model, **BUSY)
    counts = run(setup, engine, 5, size).counts
    sparse = run(pond(model, record_every=3, **BUSY), engine, 5, size).counts
    assert np.array_equal(sparse[:, -1], counts[:, -1])
    asked = (0, 0.1, 0.7, 1, 1.2, 1.7, 2.95)
    marked = with_marks(setup, asked_marks(setup, {"life": asked}))
    timeline = marked.timeline
    assert tuple(timeline.clocks[timeline.inside_rows]) == asked
    assert np.allclose(timeline.times[timeline.inside_rows], asked)
    assert np.array_equal(run(marked, engine, 5, size).counts[:, timeline.plain], counts)
    if engine != "mesa":
        assert np.array_equal(run(setup, engine, 11, size, workers=2).counts[:5], counts)


@pytest.mark.parametrize(("model", "engine", "size"), SIZES, ids=named)
def test_a_state_that_stops_on_the_way_gives_the_same_run(model, engine, size):
    setup = pond(model, **BUSY)
    counts = run(setup, engine, 9, size).counts
    state = start(setup, engine, size=size, seed=1, replicates=range(9))
    for row, time in ((1, 0.33), (3, 1), (5, 1.65), (9, 2.9)):
        state = advance(advance(state, time), at_row(setup.timeline, row + (row == 5)), workers=2)
        assert np.array_equal(state.counts, counts[:, row + (row == 5)])


@pytest.mark.slow
def test_the_number_of_lanes_changes_nothing():
    job = Job(pond(**BUSY), 20, 1, range(5), 10**7)
    assert np.array_equal(exact.run(job, lanes=1).counts, exact.run(job, lanes=4).counts)


@pytest.mark.parametrize(("model", "engine"), COMPILED, ids=named)
def test_copies_keep_this_year_s_weather_and_draw_their_own_later(model, engine):
    setup = pond(model, luck=1, level=1, wave=1)
    weather = draw(setup, 1, range(2), 1).weather["weather"][1, 1]
    first = advance(start(setup, engine, size=40, seed=1, replicates=range(2)), 1.5)
    copies = advance(first.take([1] * 400), 2)
    expected = 40 * ((1 + weather) / 2 - 1 / np.pi)
    rest = copies.counts[:, CAME] - first.counts[1, CAME]
    assert p_mean(rest, expected) > LEVEL and p_variance(rest, expected) > LEVEL
    following = advance(copies.take(np.arange(400)), 3).counts[:, CAME] - copies.counts[:, CAME]
    assert p_mean(following, 80) > LEVEL and p_variance(following, 80 + 20**2) > LEVEL


def test_a_state_knows_the_replicates_whose_start_was_impossible():
    setup = pond(start=Normal(1, 1))
    state = advance(start(setup, "exact", size=10, seed=1, replicates=range(30)), 1)
    assert state.failures == run(setup, "exact", 30, 10).failures != {}
