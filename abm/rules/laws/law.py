"""What every law can say of itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from random import Random
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from abm.errors import InputError
from abm.rules.formula.expressions import as_expr
from abm.rules.laws.domains import MEAN_LITTER, Domain, real


class Term(NamedTuple):
    """Something that must lie in its domain for a law to exist."""

    domain: Domain
    value: Any


@dataclass(frozen=True, repr=False)
class Law(ABC):
    """A probability law.

    Its arguments are formulas as users write them. `map` turns them into SymPy expressions, numbers
    or arrays, and `mean`, `variance`, `support` and `terms` are plain arithmetic on whatever they
    are. Draws need numbers, and densities and quantiles take arrays too.
    """

    domains: ClassVar[tuple[Domain, ...]]  # of its arguments
    random: ClassVar[bool] = True

    if TYPE_CHECKING:  # a field of some laws, and a property of the others

        @property
        def mean(self) -> Any: ...

    def __post_init__(self) -> None:
        self.check(whole=False)

    @property
    @abstractmethod
    def variance(self) -> Any: ...

    @property
    @abstractmethod
    def support(self) -> tuple[Any, Any]:
        """Bounds on its values."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, times: float = 1) -> float:
        """One value, or the sum of so many independent ones.

        A law of counts takes a `times` that is not whole, such as a size, and rounds if it must.
        """

    @abstractmethod
    def log_density(self, value: Any) -> Any:
        """For a discrete law, the logarithm of a probability.

        It is −inf outside the support, and NaN where the arguments are impossible.
        """

    @abstractmethod
    def cumulative(self, value: Any) -> Any:
        """The distribution function: the chance of this value or a lower one."""

    @abstractmethod
    def quantile(self, share: Any) -> Any:
        """The least value at which the distribution function reaches `share`."""

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def arguments(self) -> tuple[Any, ...]:
        names: tuple[str, ...] = self.__match_args__
        return tuple(getattr(self, name) for name in names)

    @property
    def terms(self) -> tuple[Term, ...]:
        """Its arguments, and then any condition that ties them together."""
        return tuple(map(Term, self.domains, self.arguments))

    def map(self, convert: Callable[[Any], Any]) -> Any:
        """The same law, with each argument converted, in order. Nothing is checked."""
        return self._unchecked(*map(convert, self.arguments))

    @classmethod
    def _unchecked(cls, *held: Any) -> Any:
        law = object.__new__(cls)
        vars(law).update(zip(cls.__match_args__, held, strict=True))
        return law

    @property
    def exists(self) -> Any:
        """Whether its arguments, which are numbers or arrays, are possible."""
        return reduce(np.logical_and, (domain.holds(value) for domain, value in self.terms))

    def check(self, whole: bool = True) -> None:
        """Refuse impossible arguments. Those that are formulas have no value yet, and pass.

        Args:
            whole: Whether counts must be whole. In a starting value, they are densities.
        """
        for argument in self.arguments:
            if not isinstance(argument, np.ndarray):
                as_expr(argument)
        for domain, value in self.terms:
            if domain.whole and not whole:
                domain = Domain(domain.name)
            if isinstance(value, Real | np.ndarray):
                numbers = np.asarray(value, dtype=float)
                for bad in np.extract(~domain.holds(numbers), numbers)[:1]:
                    raise InputError(
                        f"{self}: its {domain} is {bad:g}, and must be {domain.words}."
                    )

    def spelled(self, show: Callable[[Any], str] = str) -> str:
        """Such as "Poisson(2 * b)", with `show` wording its arguments."""
        return f"{self.name}({', '.join(map(show, self.arguments))})"

    def __repr__(self) -> str:
        return self.spelled()


@dataclass(frozen=True, repr=False)
class CountLaw(Law):
    """A law that can give a number of offspring."""

    @property
    def litter_terms(self) -> tuple[Term, ...]:
        """Its `terms`, named as messages name those of a litter. The last is always its mean."""
        terms = [Term(MEAN_LITTER if d.name == "mean" else d, value) for d, value in self.terms]
        if terms[-1].value is not self.mean:
            terms.append(Term(real(MEAN_LITTER.name), self.mean))
        return tuple(terms)

    @abstractmethod
    def split(self, total: int, parts: int, random: Random) -> np.ndarray:
        """So many independent values, given their sum."""
