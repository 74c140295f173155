"""E-optimality, and the linear criteria I and L (Meyer and Nachtsheim 1995)."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdoe.checks import UnknownNameError
from jaxdoe.models.basis import Basis
from jaxdoe.models.linear import Regression
from jaxdoe.models.model import Likelihood
from jaxdoe.models.parameters import Target, flatten, unflatten
from jaxdoe.numerics.linalg import eliminate, gram
from jaxdoe.space.coordinates import linked
from jaxdoe.space.layout import Columns
from jaxdoe.space.space import Space
from jaxdoe.space.uniform import rule
from jaxdoe.utilities.estimators import likelihood_of
from jaxdoe.utilities.information import Criterion, Matrices, PerDraw, Slopes, Trace
from jaxdoe.utilities.objective import Objective
from jaxdoe.utilities.utility import ModelUtility

# The runs over which predictions are averaged: for a linear model, at a point prior, and at each
# draw of any other prior.
_LINEAR_NODES, _LOCAL_NODES, _BAYESIAN_NODES = 2**16, 2**12, 2**8
_NODES_AT_ONCE = 32


class LeastEigenvalue(Criterion):
    """One over the covariance's largest eigenvalue."""

    def __call__(self, matrices: Matrices, slopes: Slopes | None) -> tuple[PerDraw, PerDraw]:
        slopes = jnp.eye(len(matrices))[..., None] if slopes is None else slopes
        _, whitened, deficiency = eliminate(matrices, slopes)
        return 1 / jnp.linalg.eigvalsh(jnp.moveaxis(gram(whitened), -1, 0))[:, -1], deficiency


class Combinations(Target):
    """Linear combinations of the targets."""

    matrix: Float[Any, "combinations targets"] = eqx.field(kw_only=True)

    @property
    def whole(self) -> bool:
        return False

    def __call__(self, theta: PyTree) -> Float[Array, " combinations"]:
        return self.matrix @ Target.__call__(self, theta)

    def slopes(self, theta: PyTree) -> Float[Array, "combinations parameters"]:
        if self.index is None and self.function is None:
            return jnp.asarray(self.matrix, float)
        return super().slopes(theta)


class Predictions(Target):
    """The mean response over a region. Its `slopes` are a square root of the moment matrix."""

    model: Likelihood = eqx.field(kw_only=True)
    columns: Columns = eqx.field(static=True, kw_only=True)
    nodes: Float[Any, "blocks block factors"] = eqx.field(kw_only=True)
    weights: Float[Any, "blocks block"] = eqx.field(kw_only=True)
    counted: Float[Any, " parameters"] = eqx.field(kw_only=True)  # 0 for a nuisance parameter

    @property
    def whole(self) -> bool:
        return False

    def slopes(self, theta: PyTree) -> Float[Array, "parameters parameters"]:
        def add(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
            slopes = jax.jacfwd(lambda v: self._means(unflatten(v, theta), block[0]))(
                flatten(theta)
            )
            roots = (slopes * jnp.sqrt(block[1])[:, None, None]).reshape(-1, len(total))
            return total + jnp.dot(roots.T, roots, precision="highest"), None

        start = jnp.zeros((len(self.counted),) * 2)
        moments, _ = jax.lax.scan(add, start, (self.nodes, self.weights))
        ridge = jnp.diag(1e-13 * jnp.diagonal(moments) + 1e-200)
        return jnp.linalg.cholesky(moments + ridge).T * self.counted

    def _means(self, theta: PyTree, rows: Array) -> Float[Array, "rows outputs"]:
        if isinstance(self.model, Regression):
            return self.model.mean(theta, rows)[:, None]
        try:
            x = self.columns.settings(rows)
            return self.model.over_units(lambda d: flatten(d.mean()), theta, x)
        except NotImplementedError:
            raise TypeError(
                "`model`: IOptimality needs the response's mean, which its distribution does not "
                "give. Use LOptimality with `of` set to the predictions that matter."
            ) from None


class EOptimality(ModelUtility):
    """E[the least eigenvalue of I], where I is the Fisher information summed over the runs.

    With `of`, I is replaced by (K I^-1 K')^-1, where K is the targets' Jacobian.
    """

    def bind(self, space: Space) -> Objective:
        return self._estimator().information(self.question(space), LeastEigenvalue())


class IOptimality(ModelUtility):
    """Minus the variance of the predicted mean, averaged over the region: -E[trace(I^-1 M)].

    The average is uniform over the runs that meet the constraints. With `of`, only the error
    that those parameters bring to the prediction counts.
    """

    def bind(self, space: Space) -> Objective:
        question = self.question(space)
        model, chosen = likelihood_of(question), question.target
        if chosen.function is not None or not model.independent:
            raise TypeError(
                "IOptimality needs a model of independent runs, and `of` may only name parameters. "
                "Use LOptimality with `of` set to a function that gives the predictions."
            )
        target = prediction_target(model, space, None if self.of is None else chosen.index)
        return self._estimator().information(question._replace(target=target), Trace())


class LOptimality(ModelUtility):
    """-E[trace(W C)], where C is the covariance of the targets' estimates.

    Give `weights` or `contrasts`, or else only `of`, and W is then the identity. One contrast, or
    a function `of` with one value, is c-optimality.

    Args:
        weights: W, a positive semidefinite matrix; or its diagonal, as a list or a dict by name.
        contrasts: Combinations c of the targets, so that W is the sum of c c'. Each is a list of
            coefficients or a dict by name, as in `{"a": 1, "b": -1}`.
    """

    weights: Any = eqx.field(default=None, kw_only=True)
    contrasts: Any = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.weights is not None and self.contrasts is not None:
            raise ValueError("`weights` and `contrasts` both set the same matrix. Give only one.")

    def bind(self, space: Space) -> Objective:
        question = self.question(space)
        if self.weights is None and self.contrasts is None:
            return self._estimator().information(question, Trace())
        model, (index, function) = question.model, (question.target.index, question.target.function)
        names = [model.labels()[i] for i in index] if index else list(model.labels())
        if function is not None:
            count = len(jax.eval_shape(question.target, model.prior.template()))
            names = [f"of[{i}]" for i in range(count)]
        if self.contrasts is not None:
            matrix = _table("contrasts", self.contrasts, names)
        else:
            matrix = _root_of_weights(_table("weights", self.weights, names))
        target = Combinations(index, function, matrix=matrix)
        return self._estimator().information(question._replace(target=target), Trace())


def prediction_target(model: Likelihood, space: Space, index: tuple[int, ...] | None) -> Target:
    """The target whose total variance is the mean over the region of the prediction variance."""
    counted: np.ndarray = np.ones(len(model.labels()))
    if index is not None:
        counted = 1.0 * np.isin(np.arange(len(counted)), index)
    elif isinstance(model, Regression):
        counted[list(model.nuisance)] = 0
    if isinstance(model, Regression) and model.ordinary:
        return Combinations(matrix=moment_root(model.columns, space) * counted)
    nodes, weights = rule(space, _LOCAL_NODES if model.prior.atoms == 1 else _BAYESIAN_NODES)
    shape = (-(-len(nodes) // _NODES_AT_ONCE), _NODES_AT_ONCE)
    return Predictions(
        model=model,
        columns=space.columns,
        nodes=np.resize(nodes, (*shape, nodes.shape[1])),
        weights=np.pad(weights, (0, -len(nodes) % _NODES_AT_ONCE)).reshape(shape),
        counted=counted,
    )


def moment_root(basis: Basis, space: Space) -> Float[np.ndarray, "p p"]:
    """K, where K'K is the mean of f(x) f(x)' over the region.

    That mean is a product over the sets of factors that vary independently, so for polynomials on
    a box it is exact in any number of factors.
    """
    count, reads = len(basis.factors), basis.reads()
    sets = [np.isin(np.arange(count), columns) for columns in reads if columns]
    groups, moments = linked([*sets, *[space.tied] * bool(space.tied.any())]), 1.0
    for group in groups:
        nodes, weights = rule(space, _LINEAR_NODES, np.flatnonzero(group).tolist())
        inside = np.array([bool(columns) and group[columns[0]] for columns in reads])
        atoms = np.where(inside[:, None], basis.atoms(nodes, np), 1)
        if not np.isfinite(atoms).all():
            raise ValueError(
                "`formula` is not finite over all of the region, so predictions cannot be averaged "
                "there. Keep the factors in a log, root or divisor away from invalid values."
            )
        # Many columns have the same part in these factors.
        parts = np.where(inside[basis.products], basis.products, 0)
        distinct, position = np.unique(np.sort(parts, 0), axis=1, return_inverse=True)
        values = atoms[distinct].prod(0) * np.sqrt(weights)
        if len(groups) == 1:  # a thin region's moments are too nearly singular to be formed
            return np.asarray(np.linalg.qr(values[position].T, mode="r"))
        moments = moments * (values @ values.T)[np.ix_(position, position)]
    return _root(np.asarray(moments))


def _root(matrix: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    sizes, axes = np.linalg.eigh(matrix / scale / scale[:, None])
    kept = sizes > 1e-15 * sizes[-1]
    return np.sqrt(sizes[kept])[:, None] * axes.T[kept] * scale


def _root_of_weights(table: np.ndarray) -> np.ndarray:
    matrix = np.diag(table[0]) if len(table) == 1 else table
    if matrix.shape[0] == matrix.shape[1]:
        root = _root(matrix)
        if np.allclose(root.T @ root, matrix, rtol=1e-5, atol=1e-6 * np.abs(matrix).max()):
            return root
    raise ValueError(
        "`weights` must be a symmetric positive semidefinite matrix, or a diagonal with no "
        "negative entry. For combinations of the parameters, use `contrasts`."
    )


def _table(argument: str, given: Any, names: list[str]) -> np.ndarray:
    """Rows of numbers, each given in order or by name."""

    def row(item: Any) -> Any:
        if not isinstance(item, Mapping):
            return item
        for name in item:
            if name not in names:
                raise UnknownNameError("parameter", name, names, f"`{argument}`")
        return [item.get(name, 0) for name in names]

    rows = [row(item) for item in given] if isinstance(given, list | tuple) else row(given)
    try:
        table = np.atleast_2d(np.array(rows, float))
    except (TypeError, ValueError):
        table = np.zeros((0, 0))
    if table.shape[1:] != (len(names),) or not np.isfinite(table).all() or not table.any():
        raise ValueError(
            f"`{argument}` needs a finite number, not all zero, for each of: {', '.join(names)}."
        )
    return table
