"""What the manual says of steps, maps and saved models holds from the words to the tables."""

import matplotlib.image
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import abm
from abm import Flow, Grid, Network, Pulse, Species, where
from abm.rules.model.saving import fingerprint, from_json, to_json
from tests.small_worlds import EVERY_WORD
from tests.statistics import LEVEL, p_mean

hare = Species("hare")
ENGINES = ["mesa", pytest.param("exact", marks=pytest.mark.slow)]
WALK, HOP = Flow("life", [hare.at_rate(1).disperses()]), [Pulse("hop", [hare.each.disperses()])]


def model(land, schedule, start=1, **more):
    return abm.Model(
        "hares", species=[hare], schedule=schedule, initial={"hare": start}, space=land, **more
    )


def last(model, engine="mesa", **settings):
    """The runs' counts by replicate and place, and the limit's by place."""
    settings = {"size": 10, "replicates": 60, "until": 1} | settings
    result = abm.run(model, engine=engine, seed=1, maps=1, workers=1, **settings)
    counts = result.places.pivot(index="replicate", columns="place", values="hare")
    return counts.to_numpy(), result.limit_places["hare"].to_numpy()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("edges", ["closed", "wrapped"])
@pytest.mark.parametrize(
    ("shape", "schedule"),
    [((1, 1), WALK), ((2, 1), HOP), ((1, 3), WALK), ((2, 3), HOP), ("holed", WALK)],
    ids=range(5),
)
def test_steps_keep_the_number_and_an_even_spread(engine, edges, shape, schedule):
    land = Grid(edges=edges, neighbours=8, layers={"a": [[1, np.nan, 1], [1, 1, 1]]})
    counts, limit = last(model(land if shape == "holed" else Grid(*shape, edges), schedule), engine)
    assert (counts.sum(axis=1) == 10 * len(limit)).all()
    assert limit == pytest.approx(10) and p_mean(counts, limit) > LEVEL


def test_an_uneven_spread_would_be_seen():
    counts, _ = last(model(Network(nx.path_graph(3)), WALK))
    assert p_mean(counts, np.full(3, 10)) < LEVEL


@pytest.mark.parametrize("engine", ENGINES)
def test_no_link_and_a_link_to_itself_stay_and_a_double_link_adds(engine):
    links = pd.DataFrame([("a", "a"), ("a", "b"), ("a", "b"), ("a", "c")], columns=["from", "to"])
    places = pd.DataFrame({"place": list("abcd"), "start": [4, 0, 0, 1]})
    land = Network(links, places, directed=True)
    counts, limit = last(model(land, HOP, land["start"]), engine)
    assert limit == pytest.approx([10, 20, 10, 10]) and p_mean(counts, limit) > LEVEL
    assert (counts[:, 3] == 10).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_sums_of_rates_keep_nothing_of_a_place_that_has_emptied(engine):
    """Rates 10¹⁸ apart leave a larger rounding error at once than 10⁹ even updates do."""
    land = Grid(9)
    fierce = Flow("life", [hare.at_rate(where(land.x % 2 == 0, 1e18 / 3, 1 / 3)).dies()])
    counts, _ = last(model(land, fierce), engine)
    assert not counts[:, ::2].any() and p_mean(counts[:, 1::2], 10 * np.exp(-1 / 3)) > LEVEL


@pytest.mark.parametrize("engine", ENGINES)
def test_a_rate_that_is_zero_now_fires_in_a_brief_peak_between_records(engine):
    land = Grid(2)
    peak = abm.Table([0, 0.5, 0.501, 0.502, 1], [0, 0, 1000, 0, 0])(abm.time)
    culled = model(land, Flow("life", [hare.at_rate(peak * land.x).dies()]), record_every=1)
    counts, limit = last(culled, engine)
    assert limit == pytest.approx([10, 10 / np.e], rel=1e-5) and p_mean(counts, limit) > LEVEL


@pytest.mark.parametrize("engine", ENGINES)
def test_an_event_at_the_start_a_record_or_the_end_happens_once_in_each_place(engine):
    release = abm.At([0, 0.5, 1], Pulse("release", [hare.released(1)]))
    released = model(Grid(2), WALK, 0, events=[release], record_every=0.5)
    counts, limit = last(released, engine, replicates=3)
    assert (counts.sum(axis=1) == 60).all() and limit == pytest.approx(30)


@pytest.mark.slow
def test_all_places_share_one_weather_at_any_size_on_either_engine():
    rain = abm.Environment("rain", abm.Uniform(0, 1), every=1)
    wet = model(Grid(2), [Pulse("year", [hare.chance(rain).disperses()])])
    settings = {"seed": 1, "replicates": 3, "until": 4}
    first = abm.run(wet, size=2, engine="mesa", **settings).agents["rain"]
    assert first.equals(abm.run(wet, size=50, maps=0, **settings).agents["rain"])


def test_a_map_lies_the_same_way_in_its_file_the_table_and_the_figure(tmp_path):
    (tmp_path / "soil.asc").write_text("ncols 3\nnrows 2\n9 1 -9999\n1 1 4\n")
    land = Grid(layers={"soil": tmp_path / "soil.asc"})
    still = model(land, Flow("life", [hare.at_rate(0.0 * land.y).dies()]), land["soil"])
    result = abm.run(still, engine="mesa", size=1, replicates=2, until=1, seed=1, maps=1)
    table = result.places.query("replicate == 0")
    assert dict(zip(table.place, table.hare, strict=True)) == {0: 9, 1: 1, 3: 1, 4: 1, 5: 4}

    figure = abm.plots.maps(result)
    figure.savefig(tmp_path / "map.png", dpi=figure.dpi, bbox_inches=None)
    pixels = matplotlib.image.imread(tmp_path / "map.png")[..., :3]
    (shown, *_) = (image for axes in figure.axes for image in axes.images)
    box = shown.axes.get_window_extent()
    for (x, y), count in {(0, 0): 9, (1, 0): 1, (0, 1): 1, (2, 1): 4}.items():
        row = len(pixels) - box.y1 + (y + 0.5) * box.height / 2
        colour = pixels[int(row), int(box.x0 + (x + 0.5) * box.width / 3)]
        assert colour == pytest.approx(shown.to_rgba(count)[:3], abs=0.01)


@pytest.mark.parametrize("name", EVERY_WORD)
def test_every_word_comes_back_from_its_saved_form(name):
    first = EVERY_WORD[name]
    again = from_json(to_json(first))
    assert fingerprint(again) == fingerprint(first) and abm.describe(again) == abm.describe(first)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*were clipped")
@pytest.mark.parametrize("kind", ["grid", "network"])
def test_a_result_folder_replays_without_the_files_of_its_space(kind, tmp_path):
    texts = {"soil": "1,2\n,3\n", "links": "from,to\na,b\n", "places": "place,soil\nb,1\na,2\n"}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    soil, links, places = (tmp_path / name for name in texts)
    land = Grid(layers={"soil": soil}) if kind == "grid" else Network(links, places)
    fat = abm.Trait(0, 4, step=1, start=abm.Normal(land["soil"], 1))
    seal = Species("seal", traits={"fat": fat})
    rules = [
        seal.at_rate(1).disperses(towards=land["soil"]).sets(fat=seal.fat - 1),
        seal.at_rate(0.5).leaves(1, mate=seal, nearby=True, fat=seal.partner_fat),
    ]
    seals = abm.Model(
        "seals",
        species=[seal],
        schedule=Flow("life", rules),
        initial={"seal": land["soil"]},
        space=land,
    )
    first = abm.run(seals, size=5, replicates=4, until=1, out=tmp_path / "out")
    for path in (soil, links, places):
        path.unlink()
    for again in (abm.open_result(tmp_path / "out"), abm.run(tmp_path / "out")):
        assert fingerprint(again.model) == fingerprint(seals)
        for table in ("agents", "places", "traits", "limit_places", "limit_traits"):
            pd.testing.assert_frame_equal(getattr(again, table), getattr(first, table))
