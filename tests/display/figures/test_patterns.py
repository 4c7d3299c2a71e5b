"""Maps and distributions show the numbers of the tables, the right way up."""

import networkx as nx
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import stats

import abm
from abm.display.core import land
from abm.limits import solve as solving
from abm.limits.core.trajectory import NoLimit
from tests.display.drawn import collisions, legend, lines, panel, titles
from tests.experiments import moor
from tests.experiments.helpers import run as run_exactly

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def run(model=moor.model, **options):
    return run_exactly(model, **{"engine": "mesa"} | options)


@pytest.fixture(scope="module")
def result():
    return run(parameters={"death": 0.5})


def islands(located=True):
    graph = nx.path_graph(["north", "$mid$", "south"])
    for k, name in enumerate(graph):
        graph.nodes[name].update(soil=k + 1, x=k * k, **({"y": -k} if located else {}))
    return moor.on(abm.Network(graph))


def cells(axes):
    return axes.images[0].get_array().filled(np.nan)


def test_a_map_on_the_page_is_the_file_as_one_reads_it(tmp_path):
    rows = "\n".join(" ".join(f"{v:g}" for v in row) for row in np.nan_to_num(moor.SOIL, nan=-9))
    head = "ncols 4\nnrows 3\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -9\n"
    (tmp_path / "soil.asc").write_text(head + rows)
    model = moor.on(abm.Grid(4, 3, layers={"soil": tmp_path / "soil.asc"}))
    figure = abm.plots.maps(run(model, size=1, replicates=2), time=0)
    (drawn := FigureCanvasAgg(figure)).draw()
    pixels = np.asarray(drawn.buffer_rgba())
    for title in ("one run", "mean of 2 runs", "limit"):
        axes = panel(figure, title)
        box, image = axes.get_window_extent(), axes.images[0]
        for (row, column), soil in np.ndenumerate(moor.SOIL):
            down = len(pixels) - box.y1 + (row + 0.5) * box.height / 3
            seen = pixels[int(down), int(box.x0 + (column + 0.5) * box.width / 4), :3] / 255
            if np.isnan(soil):
                assert seen.min() > 0.7
            else:
                assert np.allclose(seen, image.cmap(soil / 10)[:3], atol=0.02)


def test_maps_hold_the_first_run_the_mean_the_limit_and_occupancy(result):
    figure, last = abm.plots.maps(result), result.places.query("time == 2")
    counts = last.pivot(index="replicate", columns="place", values="hare")
    wanted = {
        "one run": counts.iloc[0],
        "mean of 5 runs": counts.mean(),
        "occupancy": 100 * (counts > 0).mean(),
    }
    assert wanted["occupancy"].between(1, 99).sum() > 0
    for title, values in wanted.items():
        assert np.allclose(cells(panel(figure, title)).flat[moor.NUMBERS], values)
    limit = moor.expected(2, death=0.5)
    assert np.allclose(cells(panel(figure, "limit")), limit, rtol=1e-5, equal_nan=True)
    assert len({panel(figure, title).images[0].get_clim() for title in titles(figure)[:3]}) == 1
    assert "Hatched" in figure.caption


def test_occupancy_is_the_share_of_places_with_anyone(result):
    axes = panel(abm.plots.occupancy(result), "hare")
    shares = (result.places["hare"] > 0).groupby(result.places["time"]).mean()
    assert np.allclose(lines(axes, linewidth=2)[0], np.column_stack([shares.index, 100 * shares]))


@pytest.mark.parametrize("upright", [False, True])
def test_a_line_is_drawn_as_place_against_time(upright):
    soil = np.array([[1, 2, np.nan, 4, 5]])
    soil = soil.T if upright else soil
    result = run(moor.on(abm.Grid(*soil.shape[::-1], layers={"soil": soil})), replicates=2)
    x, times = np.arange(5)[:, None] * (not upright), np.arange(5) / 2
    limit = 4 * soil.reshape(5, 1) * np.exp(-0.2 * x * times)
    strip = panel(abm.plots.spread(result), "limit")
    assert np.allclose(strip.collections[0].get_array().filled(np.nan), limit, 1e-5, equal_nan=True)
    assert strip.get_xlim() == (0, 2) and strip.get_ylim() == (-0.5, 4.5)
    (profile,) = lines(panel(abm.plots.maps(result), "hare"), linewidth=1.1)
    assert np.allclose(profile[:, 1], limit[:, -1], rtol=1e-5, equal_nan=True)


def test_a_network_has_each_count_at_its_own_node():
    result = run(islands(), replicates=2)
    figure = abm.plots.maps(result, time=0)
    links, nodes = panel(figure, "one run").collections
    assert nodes.get_offsets().tolist() == [[0, 0], [1, -1], [4, -2]]
    assert nodes.get_array().tolist() == [4, 8, 12] and len(links.get_segments()) == 2
    assert "They are 0 north, 1 $mid$, 2 south." in figure.caption
    strip = panel(abm.plots.spread(result), "one run")
    assert [t.get_text() for t in strip.get_yticklabels()] == ["north", r"\$mid\$", "south"]


@pytest.mark.parametrize(
    "graph", [nx.cycle_graph(12), nx.grid_2d_graph(25, 20)], ids=["ring", "mesh"]
)
def test_a_network_without_positions_is_laid_out_with_linked_places_near(graph):
    graph = nx.convert_node_labels_to_integers(graph)
    nx.set_node_attributes(graph, 1, "x")
    places = (
        abm.experiments.settings.experiment.resolve(moor.on(abm.Network(graph), 1)).setup().places
    )
    centres = land.positions(places)
    linked = np.linalg.norm(np.subtract(*centres[land.links(places).T]), axis=1)
    assert linked.max() < 0.3 * np.ptp(centres, axis=0).max() and land.spacing(places) > 0.2


def test_a_trait_is_drawn_as_shares_with_its_mean_and_sd(result):
    figure, times = abm.plots.traits(result), np.arange(5) / 2
    law = 100 * stats.poisson.pmf(np.arange(13)[:, None] - 1, times)
    assert np.allclose(panel(figure, "limit").collections[0].get_array(), law, atol=0.01)
    counts = result.traits.pivot_table("count", "value", "time", "sum")
    assert np.allclose(
        panel(figure, "all 5 runs").collections[0].get_array(), 100 * counts / counts.sum()
    )
    means = result.agents.groupby("time").mean(numeric_only=True)
    for title, name, limit in (
        ("mean", "mean", 1 + times),
        ("standard deviation", "sd", times**0.5),
    ):
        assert np.allclose(
            lines(panel(figure, title), linewidth=2)[0][:, 1], means[f"hare.weight.{name}"]
        )
        assert np.allclose(lines(panel(figure, title), linewidth=1.1)[0][:, 1], limit, atol=1e-4)


FIGURES = (abm.plots.maps, abm.plots.spread, abm.plots.occupancy, abm.plots.traits)


@pytest.mark.parametrize("draw", FIGURES)
def test_no_text_collides(draw, result):
    assert not collisions(draw(result))


@pytest.mark.filterwarnings("ignore::abm.errors.NoteWarning")
@pytest.mark.parametrize("model", [moor.model, moor.line], ids=["grid", "line"])
def test_one_run_with_nobody_and_no_limit_shows_neither_a_mean_nor_a_limit(model, monkeypatch):
    def refuse(setup):
        raise NoLimit("It would have too many classes.")

    monkeypatch.setattr(solving, "limit_of", refuse)
    result = run(model, replicates=1, initial={"hare": 0})
    for draw in FIGURES:
        figure = draw(result)
        shown = " ".join([*titles(figure), *legend(figure)])
        assert "limit" not in shown and "runs" not in shown and "no limit" in figure.caption
    assert "No run has any" in abm.plots.maps(result).caption
    assert "No run has any" in abm.plots.traits(result).caption


def test_what_cannot_be_drawn_is_refused_with_the_remedy(result):
    for draw, message in (
        (lambda: abm.plots.maps(result, time=0.7), "nearest are at 0, 0.5, 1, 1.5"),
        (lambda: abm.plots.maps(result, columns="hair"), "Did you mean 'hare'"),
        (lambda: abm.plots.traits(result, trait="weight"), "Did you mean 'hare.weight'"),
        (lambda: abm.plots.spread(run(maps=1, replicates=1)), "one time only"),
        (lambda: abm.plots.maps(run(maps=0, replicates=1)), "without maps = 0"),
    ):
        with pytest.raises(abm.InputError, match=message):
            draw()
