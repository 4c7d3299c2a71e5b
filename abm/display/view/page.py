"""The Solara page: Mesa's controls, the settings, the picture and one individual's life."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import solara
from mesa.visualization.solara_viz import ModelController
from mesa.visualization.utils import force_update, update_counter

from abm.display.view.knobs import knobs, turned
from abm.display.view.live import Live
from abm.display.view.outlook import to_watch
from abm.errors import InputError, RunError
from abm.experiments.settings.experiment import Experiment
from abm.models import NAMES

SPEEDS = (0.125, 0.25, 0.5, 1, 2, 4, 8, 16, 32)
DEFAULT = "default"
# `Live` keeps the pace itself, so that a pause or a reset never finds Mesa's loop asleep.
PLAYER = {
    "play_interval": solara.reactive(1),
    "render_interval": solara.reactive(1),
    "use_threads": solara.reactive(False),
}
opening: Any = None  # the experiment that a new tab shows; the server sets it


@solara.component_vue("knob.vue")
def KnobRow(
    name: str,
    meaning: str,
    text: str,
    slider: Any,
    choices: Any,
    refusals: int,
    event_turn: Callable[[str], None],
) -> None:
    """When `refusals` changes, what was typed gives way to `text` again."""


@solara.component_vue("stage.vue")
def StageView(
    image: str, summary: str, notes: list[str], life: Any, event_select: Callable[[Any], None]
) -> None:
    pass


@solara.component
def Stage(live: Live) -> None:
    update_counter.get()  # Mesa's controller raises it after each step, and only this is redrawn

    def select(point: list[float]) -> None:
        live.select(*point)
        force_update()

    StageView(**live.frame(), event_select=select)


@solara.component
def Side(
    base: Experiment, current: Experiment, refusals: int, choose: Callable, turn: Callable
) -> None:
    model = current.model
    with solara.Div(classes=["abm-choose"]):
        names = list(dict.fromkeys([opening.model.name, *NAMES]))
        solara.Select("Model", names, model.name, lambda name: choose(name, DEFAULT), dense=True)
        scenarios, scenario = [DEFAULT, *model.scenarios], current.scenario or DEFAULT
        solara.Select("Scenario", scenarios, scenario, partial(choose, model.name), dense=True)
    with solara.Div(classes=["abm-knobs"]):
        for heading, group in knobs(base, current).items():
            if group:
                solara.HTML("h3", heading)
            for knob in group:
                row = KnobRow(
                    **knob._asdict(), refusals=refusals, event_turn=partial(turn, knob.name)
                )
                row.key(f"{model.name} {knob.name}")


@solara.component
def Page() -> None:
    speed = solara.use_reactive(SPEEDS.index(1))
    pace = solara.use_memo(lambda: lambda: SPEEDS[speed.peek()], [])
    live = solara.use_reactive(solara.use_memo(lambda: Live(experiment=opening, speed=pace), []))
    base, refusal = solara.use_reactive(opening), solara.use_reactive((0, ""))
    sidebar = solara.use_reactive(True)
    current = live.value.show.experiment
    solara.use_effect(lambda: lambda: setattr(live.peek(), "running", False), [])

    def restart(make: Callable[[], Experiment]) -> bool:
        try:
            fresh = Live(experiment=make(), speed=pace)
        except (InputError, RunError) as error:
            refusal.value = (refusal.value[0] + 1, str(error))
            return False
        refusal.value = (refusal.value[0], "")
        live.value = fresh
        return True

    def choose(name: str, scenario: str) -> None:
        own = name == opening.model.name
        if own and scenario == (opening.scenario or DEFAULT):
            chosen = restart(lambda: opening)
        else:
            model = opening.model if own else name
            chosen = restart(lambda: to_watch(model, scenario=scenario, seed=opening.seed))
        if chosen:
            base.value = live.value.show.experiment

    def turn(key: str, text: str) -> None:
        restart(lambda: turned(live.value.show.experiment, key, text))

    solara.Style(Path(__file__).with_name("page.css").read_text(encoding="utf-8"))
    solara.Title(f"{current.name} · abm view")
    with solara.Div(classes=["abm-page"]):
        with solara.Div(classes=["abm-side"], style={} if sidebar.value else {"display": "none"}):
            Side(base.value, current, refusal.value[0], choose, turn)
        with solara.Div(classes=["abm-main"]):
            with solara.Div(classes=["abm-bar"]):
                again = {"experiment": current, "speed": pace}
                ModelController(live, model_parameters=again, **PLAYER)
                with solara.Div(classes=["abm-speed"]):
                    solara.v.Slider(
                        label=f"Speed ×{SPEEDS[speed.value]:g}",
                        v_model=speed.value,
                        on_v_model=speed.set,
                        max=len(SPEEDS) - 1,
                        hide_details=True,
                    )
                reseed = lambda: turn("seed", str(secrets.randbelow(10**6)))  # noqa: E731
                solara.Button("New seed", on_click=reseed, text=True)
                shown = "Hide settings" if sidebar.value else "Show settings"
                solara.Button(shown, on_click=lambda: sidebar.set(not sidebar.value), text=True)
            solara.Text(refusal.value[1], classes=["abm-refusal"])
            Stage(live.value)


@solara.component
def Layout(children: list[Any]) -> None:
    """In place of Solara's own, which adds a bar and margins."""
    solara.Div(children=children)
