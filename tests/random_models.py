"""A hypothesis strategy for small random models that use every part of the language.

Each has three species. `stock` only changes state, so its number is conserved. A `free`
individual is made only when a `bound` one dies, and the other way round, so their sum is
conserved too, until a rule from the open list breaks that; `conserved` says which sums hold.
"""

from hypothesis import strategies as st

from abm import Flow, Model, Parameters, Poisson, Pulse, Repeat, Species, exp, minimum, where

p = Parameters(pace=0.8)
stock = Species("stock", states=["red", "green", "blue"])
bound = Species("bound")
COLOURS = st.sampled_from([stock.red, stock.green, stock.blue])
GROUPS = COLOURS | st.sampled_from([stock, stock.red | stock.blue])
FREE = {
    "plain": Species("free"),
    "cyclic": Species("free", cycle=2),
    "aged": Species("free", max_age=1.5),
}


@st.composite
def _share(draw, *actors):
    """A formula that stays between 0 and 1."""
    density = draw(GROUPS | st.just(bound)).density
    shapes = [p.pace, 0.5, 1 / (1 + density), exp(-density), minimum(density, 0.9)]
    shapes.append(where(density < 0.577, 0.2, p.pace))
    for free in (actor for actor in actors if actor.everyone.species.max_age is not None):
        total = free.total(free.age)
        by_age = [free.age / 2, where(free.age < 0.6, 0.9, 0.1), exp(-free.age) / (1 + total)]
        shapes = [*by_age, *by_age, *shapes[:3]]
    return draw(st.sampled_from(shapes))


@st.composite
def _rule(draw, free, in_flow, closed):
    who, met, colour = draw(GROUPS), draw(GROUPS), draw(COLOURS)

    def happens(group):
        return (group.at_rate if in_flow else group.chance)(draw(_share(group)))

    def meets(group, partner):
        return group.meets(partner, rate=draw(_share(group, partner)))

    keeping = [
        lambda: happens(who).becomes(colour),
        lambda: happens(who).advances(),
        lambda: happens(free).leaves(1, of=bound).dies(),
        lambda: happens(bound).leaves(1, of=free).dies(),
    ]
    opening = [
        lambda: happens(free).dies(),
        lambda: happens(free).leaves(Poisson(draw(_share(free)))),
        lambda: happens(who).leaves(2, of=free),
    ]
    if in_flow:
        keeping += [
            lambda: meets(who, met).becomes(colour).partner_becomes(draw(COLOURS)),
            lambda: meets(who, free).eats().leaves(1, of=bound).becomes(colour),
            lambda: meets(free, free).eats().dies().leaves(2, of=bound),
        ]
        opening.append(lambda: free.arrives(draw(_share()), Poisson(1.5)))
    else:
        opening.append(lambda: free.immigrates(draw(_share())))
    return draw(st.sampled_from(keeping if closed else [*opening, *keeping]))()


@st.composite
def random_models(draw, kinds=tuple(FREE)):
    kind, closed = draw(st.sampled_from(kinds)), draw(st.booleans())
    free = FREE[kind]
    flowing = draw(st.lists(_rule(free, True, closed), min_size=4, max_size=7, unique=True))
    pulsed = draw(st.lists(_rule(free, False, closed), min_size=kind == "cyclic", max_size=3))
    if kind == "aged":
        flowing.append(free.at_max_age().leaves(1, of=bound))
    if kind == "cyclic":
        pulsed.append(free.juvenile.chance(0.8).develops())
    days = Repeat(2, Flow("day", flowing, length=0.5))
    return Model(
        "closed" if closed else "open",
        species=[stock, free, bound],
        parameters=p,
        schedule=[days, Pulse("night", pulsed)] if pulsed else Flow("life", flowing),
        initial={"stock.red": 0.6, "stock.green": 0.4, "free": 0.6, "bound": 0.4},
        until=2,
        record_every=None if pulsed else 0.5,
    )


def conserved(model):
    """The sets of species whose summed count never changes."""
    return [["stock"], ["free", "bound"]] if model.name == "closed" else [["stock"]]
