"""The functions that users write in formulas."""

from abm.rules.formula.expressions import Expr, Quantity, call


def exp(x: Quantity) -> Expr:
    """The exponential function."""
    return call("exp", x)


def log(x: Quantity) -> Expr:
    """The natural logarithm."""
    return call("log", x)


def sqrt(x: Quantity) -> Expr:
    """The square root."""
    return call("sqrt", x)


def sin(x: Quantity) -> Expr:
    """The sine of an angle in radians."""
    return call("sin", x)


def cos(x: Quantity) -> Expr:
    """The cosine of an angle in radians."""
    return call("cos", x)


def floor(x: Quantity) -> Expr:
    """The greatest whole number that is at most `x`."""
    return call("floor", x)


def minimum(a: Quantity, b: Quantity) -> Expr:
    """The smaller of two quantities."""
    return call("minimum", a, b)


def maximum(a: Quantity, b: Quantity) -> Expr:
    """The larger of two quantities."""
    return call("maximum", a, b)


def where(condition: Expr, then: Quantity, otherwise: Quantity) -> Expr:
    """`then` where a condition such as `prey.age < 0.5` holds, and `otherwise` elsewhere."""
    return call("where", condition, then, otherwise)
