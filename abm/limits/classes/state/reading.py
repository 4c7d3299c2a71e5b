"""What formulas read: the state of all classes at one instant, and the classes that take part."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
import sympy
from scipy import sparse

from abm.errors import RunError
from abm.limits.classes.state.dual import (
    Dual,
    Matrix,
    Value,
    mixed,
    moved,
    plain,
    revalued,
    through,
)
from abm.limits.classes.state.formulas import compiled, symbols_of
from abm.limits.classes.state.layout import Classes, afford
from abm.rules.laws.domains import RATE, Domain
from abm.rules.system.channels import AGE, PARTNER_AGE, TIME, Mean, System, Total

_TRACE = 1e-12  # of the most that there are: so few do not count as reading a formula
_OVERSHOOT = 1e-7  # by which the solver's error may take a rate below 0
T = TypeVar("T")
Present = Callable[[], np.ndarray]  # by row and place: the amounts that read a formula


class Pool(sympy.Symbol):
    """Stands for a weighted sum of the densities of compartments."""

    weights: dict[int, float]


@functools.lru_cache(maxsize=16384)
def _condensed(system: System, formula: sympy.Expr) -> sympy.Expr:
    """With one symbol for each sum of densities, so that hundreds of states cost as one."""
    number = _numbers(system)

    def condense(node: sympy.Expr) -> sympy.Expr:
        terms = [(term, *term.as_coeff_Mul()) for term in node.args]
        weights = {number[rest]: float(factor) for _, factor, rest in terms if rest in number}
        if len(weights) < 2:
            return node
        symbol = Pool(f"pool_{hashlib.sha256(repr(weights).encode()).hexdigest()[:16]}", real=True)
        symbol.weights = weights
        return sympy.Add(symbol, *(term for term, _, rest in terms if rest not in number))

    many = len(formula.free_symbols & number.keys()) > 1
    return formula.replace(lambda node: node.is_Add, condense) if many else formula


@functools.lru_cache(maxsize=128)
def _numbers(system: System) -> dict[sympy.Symbol, int]:
    return {symbol: i for i, symbol in enumerate(system.densities)}


class Inputs:
    """What stays the same for a stretch: the slots, and the age of each class."""

    def __init__(self, world: World, values: np.ndarray, ages: np.ndarray | None = None) -> None:
        self.known = dict(zip(world.classes.system.parameters, values, strict=True)) | world.layers
        self.ages, self.stamps = ages, (values.tobytes(), object())


class World:
    """The classes, and how each sum over them is taken."""

    def __init__(self, classes: Classes) -> None:
        self.classes, system, places = classes, classes.system, classes.setup.places
        self.layers = {
            one.symbol: np.asarray(places.layers[one.name], float)[None]
            for one in system.layers
            if places
        }
        sums: list[Total | Mean] = [*system.totals, *system.means]
        self.sums = {each.symbol: each for each in sums}
        self._matrices: dict[sympy.Symbol, Callable[[Scene], Matrix]] = {}

    def matrix(self, symbol: sympy.Symbol, scene: Scene) -> Matrix:
        """The weight of each class in a density, a total or a mean."""
        if symbol not in self._matrices:
            self._matrices[symbol] = self._weighing(symbol)
        return self._matrices[symbol](scene)

    def _weighing(self, symbol: sympy.Symbol) -> Callable[[Scene], Matrix]:
        classes, what = self.classes, self.sums.get(symbol)
        if isinstance(symbol, Pool):
            weights = symbol.weights
        else:
            weights = dict.fromkeys(what.members if what else [_numbers(classes.system)[symbol]], 1)
        owners, members = classes.of(list(weights))

        def line(data: np.ndarray) -> Matrix:
            return sparse.csr_array((data, members, [0, len(members)]), (1, classes.shape[0]))

        if not isinstance(what, Total):
            fixed = line(np.array(list(weights.values()), float)[owners])
            return lambda _: fixed
        rows, kept = Rows(self, ["total()"], 0 * owners, members), Kept[Matrix](self, [what.weight])

        def weigh(scene: Scene) -> Matrix:
            found = rows.read(scene, what.weight)[:, 0] + np.zeros(len(members))
            return line(np.where(np.isfinite(found), found, 0))

        return lambda scene: kept(scene, lambda: weigh(scene))


class Scene:
    """One state. With a `width`, its densities and then its `sums` are so many variables."""

    def __init__(
        self, world: World, x: np.ndarray, inputs: Inputs, time: float, width: int = 0
    ) -> None:
        self.world, self.inputs, self.time, self.width = world, inputs, time, width
        self.x: Value = Dual.unknown(x, 0, width) if width else x
        self.variables = x.size
        self.sums: list[Matrix] = []  # the Jacobian of each
        self.doubts = 0  # how often a formula has left its domain
        self.fault: RunError | None = None  # where that bears on someone
        self._known: dict[sympy.Symbol, Value] = {TIME: np.float64(time)}

    def summed(self, matrix: Matrix) -> Value:
        """Sums over classes. They are variables of their own, which keeps the Jacobian sparse."""
        return self._variable(mixed(matrix, self.x))

    def _variable(self, value: Value) -> Value:
        first, self.variables = self.variables, self.variables + plain(value).size
        if not self.width:
            return value
        self.sums.append(value.jacobian)
        return Dual.unknown(value.value, first, self.width)

    def __getitem__(self, symbol: sympy.Symbol) -> Value:
        if (found := self.inputs.known.get(symbol)) is not None:
            return found
        if symbol not in self._known:
            matrix, mean = self.world.matrix(symbol, self), self.world.sums.get(symbol)
            if not isinstance(mean, Mean):
                found = self.summed(matrix)
            elif mean.everywhere:
                places = self.x.shape[1]
                evenly = sparse.csr_array(np.full((1, places), 1 / places))
                found = self._variable(moved(evenly, mixed(matrix, self.x)))
            else:
                found = moved(self.world.classes.steps.around, self.summed(matrix))
            self._known[symbol] = found
        return self._known[symbol]


class Kept(Generic[T]):
    """Something worked out from formulas, and kept for as long as they read the same."""

    def __init__(self, world: World, formulas: Sequence[sympy.Expr]) -> None:
        system = world.classes.system
        read = symbols_of([_condensed(system, formula) for formula in formulas])
        self._aged = bool(read & {AGE, PARTNER_AGE})
        read -= {*system.steady, *world.layers, *world.classes.personal}
        self._driven, self.fleeting = bool(read), bool(read - set(system.parameters))
        self._stamp: tuple | None = None
        self._value: T

    def __call__(self, scene: Scene, compute: Callable[[], T]) -> T:
        if self.fleeting:
            return compute()
        slots, ages = scene.inputs.stamps
        stamp = self._driven and slots, self._aged and ages
        if stamp != self._stamp:
            doubts = scene.doubts
            self._value = compute()
            self._stamp = stamp if scene.doubts == doubts else None
        return self._value


class Rows:
    """The cases of some like channels: each has a channel, and its actor's and partner's class."""

    def __init__(
        self,
        world: World,
        rules: Sequence[str],
        channels: np.ndarray,
        actors: np.ndarray | None = None,
        partners: np.ndarray | None = None,
        age: float | None = None,
    ) -> None:
        """All the actors are of that `age`, if one is given."""
        self.world, self.classes, self.rules, self.channels = world, world.classes, rules, channels
        self.actors, self.partners, self.age = actors, partners, age
        self._formulas: dict[sympy.Expr, tuple[tuple[sympy.Symbol, ...], Callable[..., Any]]] = {}
        self._traits: dict[sympy.Symbol, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.channels)

    def party(self, role: int) -> np.ndarray:
        classes = self.partners if role else self.actors
        assert classes is not None
        return classes

    def _known(self, scene: Scene, symbol: sympy.Symbol) -> Value:
        if symbol not in self.classes.personal:
            return scene[symbol]
        trait, role = self.classes.personal[symbol]
        if trait is None:
            assert scene.inputs.ages is not None
            fixed = self.age is not None and not role
            return np.float64(self.age) if fixed else scene.inputs.ages[self.party(role), None]
        if symbol not in self._traits:
            index = self.classes.index(trait, self.party(role))
            self._traits[symbol] = self.classes.axes[trait].values[index, None]
        return self._traits[symbol]

    def read(self, scene: Scene, formula: sympy.Expr) -> Value:
        if formula not in self._formulas:
            self._formulas[formula] = compiled(_condensed(self.classes.system, formula))
        symbols, function = self._formulas[formula]
        operands = [self._known(scene, symbol) for symbol in symbols]
        if (places := self.classes.shape[1]) > 1 and len(self) * places > 1e6:
            shapes = (np.shape(plain(operand)) for operand in operands)
            afford(np.prod(np.broadcast_shapes(*shapes), dtype=float), self.rules[0])
        value = through(function, *operands)
        if not value.shape:
            value = np.reshape(value, (1, 1))
        self.classes.work += 10_000 + 4 * (2 + len(symbols)) * plain(value).size
        return value

    def checked(self, scene: Scene, value: Value, domain: Domain, present: Present) -> Value:
        """Held within its domain. Where someone reads a value outside, the scene has a fault."""
        numbers = plain(value)
        if numbers.min() >= domain.low and numbers.max() <= domain.high and not domain.whole:
            return value
        bad = ~domain.holds(numbers)
        if domain is RATE:
            bad &= ~((numbers < 0) & (numbers > -_OVERSHOOT))
        if bad.any():
            scene.doubts += 1
            amounts = present()
            felt = np.where(bad & (amounts > _TRACE * amounts.max()), amounts, 0)
            if felt.max() > 0 and scene.fault is None:
                row, place = np.unravel_index(felt.argmax(), felt.shape)
                found = np.broadcast_to(numbers, felt.shape)[row, place]
                scene.fault = self._fault(scene, domain, found, int(row), int(place))
        held = np.clip(np.where(np.isfinite(numbers), numbers, 0), domain.low, domain.high)
        return revalued(value, held)

    def _fault(self, scene: Scene, domain: Domain, value: float, row: int, place: int) -> RunError:
        classes, where = self.classes, f"at time {scene.time:.6g}"
        if (places := classes.setup.places) is not None:
            name = repr(places.names[place]) if places.names else places.numbers[place]
            where += f", in place {name}"
        if self.actors is not None:
            actor = self.actors[row]
            held = classes.system.compartments[classes.compartment[actor]]
            values = {
                classes.system.traits[k].name: classes.axes[k].values[classes.index(k, actor)]
                for k in classes.traits[held.species]
            }
            traits = [f"{name} = {value:.6g}" for name, value in values.items()]
            where += f", for '{held.name}'" + f" with {', '.join(traits)}" * bool(traits)
        return RunError(
            f"In the limit, the {domain} of {self.rules[self.channels[row]]} became {value:g} "
            f"{where}. It must stay {domain.words}: change the formula, or bound it with "
            "abm.maximum or abm.minimum."
        )
