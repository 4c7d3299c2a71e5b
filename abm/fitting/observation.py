"""How a column of data arises from a run: exactly, or through a law."""

from __future__ import annotations

import ast
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betainc, gammaln, xlog1py, xlogy

from abm.errors import InputError, suggest
from abm.rules.formula.expressions import Expr, as_expr, evaluate
from abm.rules.language.law_text import parse_law
from abm.rules.language.parsing import LONGEST, parse
from abm.rules.laws.continuous import Beta, Gamma, LogNormal
from abm.rules.laws.discrete import Binomial, Fixed
from abm.rules.laws.families import LAWS
from abm.rules.laws.law import CountLaw, Law
from abm.rules.model.checks import blame

Reading = Mapping[str, Any]  # numbers or arrays, by the names that observations read


def increase(column: str) -> str:
    return f"new({column})"


@dataclass(frozen=True, eq=False)
class Observation:
    """The law of one column. Every name in its arguments is a leaf of the kind "parameter"."""

    name: str
    law: Law

    @classmethod
    def of_count(cls, column: str) -> Observation:
        return cls(column, Fixed(Expr("parameter", (column,))))

    @property
    def exact(self) -> bool:
        return not self.law.random

    @property
    def discrete(self) -> bool:
        return isinstance(self.law, CountLaw)

    @cached_property
    def reads(self) -> tuple[str, ...]:
        leaves = (leaf for each in self.law.arguments for leaf in as_expr(each).leaves())
        return tuple(dict.fromkeys(leaf.args[0] for leaf in leaves if leaf.op == "parameter"))

    def at(self, reading: Reading) -> Law:
        """The law with numbers for arguments."""
        return self.law.map(lambda each: evaluate(as_expr(each), lambda x: reading[x.args[0]]))

    def drawn(self, reading: Reading, shares: np.ndarray) -> np.ndarray:
        """Its values at these quantiles. A law that cannot exist, as for no survivors, gives 0."""
        law = self.at(reading)
        if isinstance(law, Binomial):
            held = iter((np.round(law.trials), law.chance))
            law = law.map(lambda _: next(held))
        return np.where(np.isnan(law.mean), np.nan, np.nan_to_num(law.quantile(shares)))

    def range_of(self, name: str) -> tuple[float, float]:
        """Of a parameter that only observations have: that of the argument which it is."""
        for domain, argument in self.law.terms[: len(self.law.arguments)]:
            if isinstance(argument, Expr) and argument.op == "parameter" and name in argument.args:
                return (-math.inf if domain.low < -1 else 0.0), domain.most
        return 0.0, math.inf

    def outside(self, values: np.ndarray) -> tuple[np.ndarray, str]:
        """The values that it cannot give with any arguments, and what it does give."""
        if isinstance(self.law, LogNormal | Gamma):
            return (
                values <= 0,
                "only numbers above 0. Use Normal or a law of counts, or empty the cell",
            )
        if isinstance(self.law, Beta):
            return (values <= 0) | (values >= 1), "only numbers between 0 and 1"
        if not self.discrete:
            return np.isinf(values), "only finite numbers"
        broken = np.isinf(values) | (np.abs(values - np.round(values)) > 1e-6)
        remedy = (
            f'For an index or a density, give a law, as in --observe "{self.name}='
            f'LogNormal({self.law.mean if self.exact else "..."}, sigma)"'
        )
        signed = self.exact and self.reads != (self.name,)
        return broken | ((values < 0) & (not signed)), f"only whole numbers from 0. {remedy}"


def log_density(law: Law, value: Any) -> np.ndarray:
    """As the law has it, but for what only a run brings about.

    A limit's number of trials need not be whole. A law with impossible arguments, as for a
    population that has died out, gives nothing; and one with no spread gives its value for sure.
    """
    with np.errstate(all="ignore"):
        if isinstance(law, Binomial):
            trials, chance = law.trials, np.where(law.domains[1].holds(law.chance), law.chance, 2)
            rest = trials - value
            ways = gammaln(trials + 1) - gammaln(value + 1) - gammaln(rest + 1)
            found = ways + xlogy(value, chance) + xlog1py(np.maximum(rest, 0), -chance)
            found = np.where((rest > -1) & (chance < 2), found, -np.inf)
        else:
            found = law.log_density(value)
    return np.where(found < np.inf, found, np.where(found > 0, 0.0, -np.inf))


def chance_below(law: Law, value: Any) -> np.ndarray:
    """That the law gives less than `value`."""
    with np.errstate(all="ignore"):
        if isinstance(law, Binomial):
            spare = np.maximum(law.trials - value + 1, 1e-300)
            found = np.where(value > 0, betainc(spare, np.maximum(value, 1), 1 - law.chance), 0)
        else:
            found = law.cumulative(value - 0.5 * isinstance(law, CountLaw))
    return np.where(np.isnan(found), value > 0, found)


def read_observation(name: str, given: Any, columns: Collection[str]) -> Observation:
    """`given` is a law, or a formula that holds exactly. `columns` are those of the runs."""
    text, names = str(given).strip().replace("^", "**"), dict[str, Expr]()

    def column(node: ast.expr) -> str:
        if (found := ast.unparse(node)) not in columns:
            raise InputError(f"the runs have no column '{found}'. {suggest(found, columns)}")
        return found

    def stand_in(meant: str) -> ast.Name:
        names[key := f"name{len(names)}"] = Expr("parameter", (meant,))
        return ast.Name(key)

    class Renamer(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return node if node.id == "inf" else stand_in(node.id)

        def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
            return stand_in(column(node))

        def visit_Call(self, node: ast.Call) -> ast.expr:
            if isinstance(node.func, ast.Name) and node.func.id == "new":
                if len(node.args) != 1 or node.keywords:
                    raise InputError("write new(column), for one column of the runs.")
                return stand_in(increase(column(node.args[0])))
            node.args = [self.visit(each) for each in node.args]
            node.keywords = [self.visit(each) for each in node.keywords]
            return node

    with blame(f"observe {name} = {text[:200]}"):
        try:
            if len(text) > LONGEST:
                raise ValueError
            tree = ast.parse(text, mode="eval").body
            called = ast.unparse(tree.func) if isinstance(tree, ast.Call) else ""
            renamed = ast.unparse(Renamer().visit(tree))
        except InputError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError("not a law. Write one such as Poisson(0.5 * prey).") from None
        if called[:1].isupper() or called.lower() in map(str.lower, LAWS):
            return Observation(name, parse_law(renamed, shorthand=names))
        return Observation(name, Fixed(parse(renamed, (), {}, names)))
