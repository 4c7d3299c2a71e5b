import gc
import weakref
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import abm
from tests.engines.local.worlds import busy, island
from tests.experiments import pond
from tests.experiments.helpers import run

SEASON = {"size": 4, "until": 2, "parameters": {"season_days": 4}, "initial": {"defended": 9}}
CASES = {
    "states": ("search-image", SEASON),
    "newcomers": (pond.model, {}),
    "broods": ("broods", {"size": 6, "until": 7}),
    "ages": ("age-structure", {"size": 12, "until": 2, "parameters": {"replace_oldest": True}}),
}


def replayed(history, rows):
    """The counts in each row, from nothing but the table."""
    alive, counts = {}, []
    for row in range(rows):
        for event in history[history["row"] == row].itertuples():
            held = alive.pop(event.individual, [None])[0]
            assert held == (event.before if pd.notna(event.before) else None)
            if pd.notna(event.after):
                brood = [f"{event.species}.brood{event.brood}"] if pd.notna(event.brood) else []
                alive[event.individual] = [event.after, event.species, *brood]
        counts.append(Counter(name for names in alive.values() for name in set(names)))
    return pd.DataFrame(counts).fillna(0).astype(int)


@pytest.mark.parametrize("engine", ["mesa", "exact"])
@pytest.mark.parametrize("case", CASES)
def test_replaying_a_history_gives_exactly_the_recorded_counts(case, engine):
    model, settings = CASES[case]
    result = run(model, engine=engine, replicates=3, **settings)
    recorded = result.agents.query("replicate == 2").reset_index(drop=True)
    recorded = recorded.drop(columns=["replicate", "time", "stage", "adults"], errors="ignore")
    history = abm.history(result, replicate=2)
    counts = replayed(history, len(recorded)).reindex(columns=recorded.columns, fill_value=0)
    pd.testing.assert_frame_equal(counts, recorded)
    assert history.query("event != 'founder'")["time"].is_monotonic_increasing
    assert (history.groupby("individual")["brood"].nunique() <= 1).all()
    other = replayed(abm.history(result, replicate=1), len(recorded))
    assert not other.reindex(columns=recorded.columns, fill_value=0).equals(recorded)


@pytest.mark.parametrize("engine", ["mesa", "exact"])
def test_a_history_says_who_ate_whom_and_what_came_of_it(engine):
    history = abm.history("search-image", engine=engine, seed=1, **SEASON)
    ate, eaten = (history[history["event"] == event] for event in ("ate", "eaten"))
    assert ate["other"].tolist() == eaten["individual"].tolist()
    assert eaten["other"].tolist() == ate["individual"].tolist()
    lessons = set(zip(ate["other_species"], ate["after"], strict=True))
    assert lessons == {("defended", "predator.averse"), ("mimic", "predator.keen")}
    born = history[history["event"] == "born"]
    assert born["other_species"].equals(born["species"]) and set(born["age"]) == {0}
    assert set(history["event"]) == {"founder", "ate", "eaten", "changed", "born", "died"}


@pytest.mark.parametrize("engine", ["mesa", "exact"])
def test_prey_that_die_of_old_age_do_so_at_the_greatest_age(engine):
    history = abm.history("age-structure", engine=engine, seed=1, **CASES["ages"][1])
    deaths = history.query("species == 'prey' and event in ['died', 'eaten']")
    oldest = deaths["rule"].str.startswith("rule 4 ")
    assert oldest.any() and (deaths["age"][~oldest] < 1).all()
    np.testing.assert_allclose(deaths["age"][oldest], 1)


def test_an_approximate_run_has_no_history():
    with pytest.raises(abm.InputError, match="leap"):
        abm.history(pond.model, engine="leap")


def test_a_mesa_model_is_the_replicate_of_the_mesa_engine_and_resets_to_it():
    import mesa

    model = abm.mesa_model(pond.model, seed=1, replicate=3)
    expected = run(engine="mesa").agents.query("replicate == 3")["fish"].tolist()
    for made in (model, type(model)()):
        made.run_model()
        assert made.datacollector.get_model_vars_dataframe()["fish"].tolist() == expected
    assert isinstance(model, mesa.Model) and len(model.agents) == expected[-1]
    assert len(type(model)(fish=3, size=7, seed="12").agents) == 21


def test_a_finished_mesa_model_can_be_collected():
    model = abm.mesa_model(pond.model, seed=1)
    model.run_model()
    gone = weakref.ref(model)
    del model
    gc.collect()
    assert gone() is None


@pytest.mark.filterwarnings("ignore:.*clipped")
@pytest.mark.parametrize("engine", ["mesa", "exact"])
def test_a_history_says_where_and_with_what_traits(engine):
    result = run(busy(island(edges="open")), engine=engine, size=4, replicates=2)
    history = abm.history(result, replicate=1)
    living = history.drop_duplicates("individual", keep="last").dropna(subset="after")
    places = result.places.query("replicate == 1").drop_duplicates("place", keep="last")
    for name in ("hare", "fox"):
        recorded = {p: n for p, n in zip(places["place"], places[name], strict=True) if n}
        assert Counter(living["place"][living["species"] == name]) == recorded
    last = result.agents.iloc[-1]
    for trait in ("hare.coat", "fox.fat"):
        assert living[trait].mean() == pytest.approx(last[f"{trait}.mean"])
        assert history[trait].notna().equals(history["species"] == trait.partition(".")[0])
    before = history.groupby("individual")["place"].shift().astype("Int64")
    assert history["place_before"].equals(before)
    steps = history.query("event == 'moved'")
    assert set(abs(steps["place"] - steps["place_before"])) == {1, 4}
    assert (history.query("event == 'changed'").eval("place == place_before")).all()
