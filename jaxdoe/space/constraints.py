"""Constraints on a run, written as text or as a predicate."""

import ast
import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdoe.checks import UnknownNameError
from jaxdoe.functions import Settings
from jaxdoe.space.factors import Categorical, Factor, codes

_FUNCTIONS = ("abs", "cos", "exp", "log", "log10", "maximum", "minimum", "sin", "sqrt")
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_TOLERANCE = 1e-12


@dataclasses.dataclass(frozen=True)
class Inequality:
    """`normal @ run <= bound`, or `==` if `equality`."""

    text: str
    normal: Float[np.ndarray, " factors"]
    bound: float
    equality: bool = False


@dataclasses.dataclass(frozen=True)
class Expression:
    """A constraint that is not linear. A run meets it where its excess is zero or less."""

    text: str
    source: str  # the text with each label replaced by its code

    def __call__(self, x: Settings) -> Float[Array, ""]:
        return _excess(ast.parse(self.source, mode="eval").body, x)

    @property
    def names(self) -> set[str]:
        """The factors that it mentions."""
        nodes = ast.walk(ast.parse(self.source))
        return {node.id for node in nodes if isinstance(node, ast.Name)} - set(_FUNCTIONS)


def parse(text: str, factors: Mapping[str, Factor]) -> list[Inequality | Expression]:
    """Split a constraint into its linear parts and the rest."""
    try:
        tree = ast.parse(text.strip().replace("^", "**"), mode="eval").body
    except SyntaxError:
        raise _unreadable(text, "it is not an expression") from None
    _check(tree, text, factors)
    parts: list[Inequality | Expression] = []
    for clause in _clauses(tree):
        linear = _linear(clause, text, factors)
        parts.append(linear or Expression(text, ast.unparse(clause)))
    return parts


def _unreadable(text: str, cause: str) -> ValueError:
    return ValueError(
        f"`constraints`: cannot read {text!r}, because {cause}. Write a comparison such as "
        f"'a + 2 * b <= 1', with and, or, not and the functions {', '.join(_FUNCTIONS)}; or pass "
        "a function of `x`."
    )


def _check(node: ast.expr, text: str, factors: Mapping[str, Factor], truth: bool = True) -> None:
    """Allow only logic over comparisons of arithmetic, and replace labels by their codes."""
    children: list[ast.expr]
    match node, truth:
        case ast.BoolOp(values=children), True:
            pass
        case ast.UnaryOp(op=ast.Not(), operand=operand), True:
            children = [operand]
        case ast.Compare(left=left, comparators=others, ops=ops), True:
            if any(isinstance(op, ast.In | ast.NotIn | ast.Is | ast.IsNot) for op in ops):
                raise _unreadable(text, "`in` and `is` are not supported")
            children, truth = [left, *others], False
            _replace_labels(children, text, factors)
        case _, True:
            raise _unreadable(text, f"{ast.unparse(node)!r} is not a comparison")
        case ast.BinOp(left=left, op=op, right=right), _ if type(op) in _ARITHMETIC:
            children = [left, right]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand), _:
            children = [operand]
        case ast.Call(func=ast.Name(id=name), args=children, keywords=[]), _ if name in _FUNCTIONS:
            pass
        case ast.Name(id=name), _:
            if name not in factors:
                raise UnknownNameError("factor", name, factors, f"constraint {text!r}")
            children = []
        case ast.Constant(value=int() | float()), _:
            children = []
        case _:
            raise _unreadable(text, f"{ast.unparse(node)!r} is not arithmetic on factors")
    for child in children:
        _check(child, text, factors, truth)


def _replace_labels(sides: list[ast.expr], text: str, factors: Mapping[str, Factor]) -> None:
    for side in sides:
        factor = factors.get(side.id) if isinstance(side, ast.Name) else None
        if isinstance(factor, Categorical):
            for other in sides:
                if isinstance(other, ast.Constant):
                    if other.value not in factor.levels:
                        where = f"constraint {text!r}"
                        raise UnknownNameError("level", other.value, factor.levels, where)
                    other.value = factor.levels.index(other.value)
            return


def _clauses(node: ast.expr) -> list[ast.expr]:
    """The parts that must all hold."""
    if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
        return [clause for value in node.values for clause in _clauses(value)]
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        return [ast.Compare(a, [op], [b]) for a, op, b in zip(sides, node.ops, sides[1:])]  # noqa: B905
    return [node]


def _linear(clause: ast.expr, text: str, factors: Mapping[str, Factor]) -> Inequality | None:
    if not isinstance(clause, ast.Compare) or isinstance(clause.ops[0], ast.NotEq):
        return None
    row = _coefficients(ast.BinOp(clause.left, ast.Sub(), clause.comparators[0]), list(factors))
    if row is None or not row[:-1].any():
        return None
    op = clause.ops[0]
    row = -row if isinstance(op, ast.Gt | ast.GtE) else row
    # A strict inequality must exclude a discrete level that sits exactly on its bound.
    reach = np.abs(row[:-1]) @ [np.ptp(codes(factor)) for factor in factors.values()]
    margin = 1e-8 * reach if isinstance(op, ast.Lt | ast.Gt) else 0.0
    return Inequality(text, row[:-1], float(-row[-1] - margin), isinstance(op, ast.Eq))


def _coefficients(node: ast.expr, names: list[str]) -> np.ndarray | None:
    """The coefficient of each factor and then the constant, or `None` if `node` is not linear."""
    basis = np.eye(len(names) + 1)
    match node:
        case ast.Name(id=name):
            return basis[names.index(name)]
        case ast.Constant(value=int() | float() as value):
            return value * basis[-1]
        case ast.UnaryOp(op=op, operand=operand):
            row = _coefficients(operand, names)
            return -row if row is not None and isinstance(op, ast.USub) else row
        case ast.BinOp(left=left, op=op, right=right):
            a, b = _coefficients(left, names), _coefficients(right, names)
            if a is None or b is None:
                return None
            if isinstance(op, ast.Add | ast.Sub):
                return _ARITHMETIC[type(op)](a, b)
            if isinstance(op, ast.Mult | ast.Div) and not b[:-1].any() and b[-1]:
                return _ARITHMETIC[type(op)](a, b[-1])
            if isinstance(op, ast.Mult) and not a[:-1].any():
                return a[-1] * b
    return None


def _excess(node: ast.expr, x: Settings) -> Array:
    match node:
        case ast.BoolOp(op=op, values=values):
            join = jnp.maximum if isinstance(op, ast.And) else jnp.minimum
            return functools.reduce(join, [_excess(value, x) for value in values])
        case ast.UnaryOp(operand=operand):
            inner = _excess(operand, x)
            return jnp.where(inner > 0, -inner, _TOLERANCE - inner)
        case ast.Compare(ops=[op], left=left, comparators=[right]):
            a, b = _value(left, x), _value(right, x)
            slack = _TOLERANCE * (1 + jnp.abs(b))
            # Equalities are steps, so a gradient never points at changing a level.
            return {
                ast.LtE: lambda: a - b - slack,
                ast.Lt: lambda: a - b + slack,
                ast.GtE: lambda: b - a - slack,
                ast.Gt: lambda: b - a + slack,
                ast.Eq: lambda: jnp.where(jnp.abs(a - b) <= slack, -1e30, 1e30),
                ast.NotEq: lambda: jnp.where(jnp.abs(a - b) <= slack, 1e30, -1e30),
            }[type(op)]()
    return _excess(ast.BoolOp(ast.And(), _clauses(node)), x)


def _value(node: ast.expr, x: Settings) -> Any:
    match node:
        case ast.Name(id=name):
            return x[name]
        case ast.BinOp(left=left, op=op, right=right):
            return _ARITHMETIC[type(op)](_value(left, x), _value(right, x))
        case ast.UnaryOp(op=op, operand=operand):
            return -_value(operand, x) if isinstance(op, ast.USub) else _value(operand, x)
        case ast.Call(func=ast.Name(id=name), args=arguments):
            return getattr(jnp, name)(*(_value(argument, x) for argument in arguments))
    return ast.literal_eval(node)
