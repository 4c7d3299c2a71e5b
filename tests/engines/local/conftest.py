"""Each test that takes `engine` or `ran` runs on both exact engines."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from abm.engines.kernels.journal import LocalJournal
from abm.engines.local import engine as compiled
from abm.engines.mesa import engine as agents
from tests.engines.mesa.cases import job_of, model_of


def _trace(job):
    journal = LocalJournal(job)
    return compiled.run(job, journal), journal.changes


@pytest.fixture(params=["exact", "mesa"])
def engine(request):
    return agents if request.param == "mesa" else SimpleNamespace(run=compiled.run, trace=_trace)


@pytest.fixture
def ran(engine):
    def ran(schedule, initial, size, replicates=1, *, space=None, until=1, **settings):
        """With places recorded in every row."""
        model = model_of(schedule, initial, space=space)
        settings |= {"record_every": 1} if model.continuous else {}
        job = job_of(model, size, replicates, until=until, **settings)
        return engine.run(replace(job, mapped=tuple(range(len(job.setup.timeline.times)))))

    return ran
