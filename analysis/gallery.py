"""Draws the gallery of the manual: one figure from each of several reports."""

from functools import partial

import numpy as np
from common import Study
from input_cases import boreal

import abm


def main() -> None:
    study = Study(__doc__)
    plots, settings = abm.plots, {"seed": 1, "replicates": study.pick(200, 10)}
    gallery = {
        "search-image": ("search-image", plots.trajectories),
        "within": ("search-image", plots.within),
        "states": ("search-image:fig3b", plots.states),
        "broods": ("broods:cicada", plots.calendar),
        "attack-probability": ("attack-probability:bistable", plots.phase_plane),
        "age-structure": ("age-structure", plots.ages),
        "community": ("community:predator-boom", plots.cohorts),
        "mimicry-range": ("mimicry-range:map", plots.maps),
        "evolving-mimicry": ("evolving-mimicry", partial(plots.traits, trait="mimic.look")),
    }
    for name, (experiment, draw) in gallery.items():
        result = abm.run(experiment, size=study.pick(None, 30), **settings)
        study.figure(f"report-{name}", draw(result), docs=True)

    result = abm.run(boreal(), size=300, record_every=0.05, **settings)
    study.figure("report-inputs", plots.trajectories(result), docs=True)

    catches = np.linspace(0.2, 2.4, study.pick(12, 3)).round(2).tolist()
    sweep = {"defended_catch": catches, "mimic_catch": catches}
    result = abm.run("attack-probability", size=50, record_every=5, sweep=sweep, **settings)
    study.figure("report-sweep", plots.sweep(result), docs=True)


if __name__ == "__main__":
    main()
