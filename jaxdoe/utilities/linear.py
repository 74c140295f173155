"""Criteria whose exchanges have closed forms (Meyer and Nachtsheim 1995, section 1).

A run of a regression at a point prior adds f f' to the information, so exchanging one is an update
of rank two. D is the inverse of the information, v(x, y) = f(x)' D f(y), and v(x) = v(x, x).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdoe.models.linear import Regression
from jaxdoe.models.parameters import Target
from jaxdoe.models.priors import Constant, take
from jaxdoe.numerics.blocks import map_blocks
from jaxdoe.numerics.linalg import invert
from jaxdoe.numerics.modules import replace
from jaxdoe.numerics.tracing import compiled
from jaxdoe.space.region import Design, Index, Region, Rows, Run
from jaxdoe.utilities.estimators import Question, Sizes, default_target, information_objective
from jaxdoe.utilities.information import (
    Criterion,
    Information,
    LogDeterminant,
    PerDraw,
    PriorPoints,
    Trace,
)
from jaxdoe.utilities.objective import Augmented, Designs, Held, Objective, Scalar, Traits

Square = Float[Array, "p p"]
Roots = Float[Array, "rows p"]

# Both are relative to the information in a typical run.
_RIDGE = 1e-6  # added to a singular matrix, so that exchanges can raise its rank
_LEAST_PIVOT = 1e-9  # a matrix with a smaller one is singular
_LEAST_RATIO = 1e-9  # an exchange that shrinks the determinant more makes it singular
# The weight on parameters of no interest, which keeps the best design from being singular.
_BARRIER = 1e-8
_COLLINEAR = 1e-3  # the least eigenvalue of the scaled columns below which they are whitened


class Inverse(NamedTuple):
    """What is updated as runs are exchanged."""

    roots: Roots  # f(x) for each run
    inverse: Square  # D
    # For a trace, K D. For the determinant of some targets, the nuisance parameters' own D.
    second: Float[Array, "rows p"] | None
    value: Scalar
    ridged: Bool[Array, ""]


class Regressed(Information):
    """A criterion for a formula's model, which names the terms that cannot be estimated."""

    model: Regression

    def check_estimable(self, designs: Designs) -> None:
        count, runs = len(self.model.labels()), designs.shape[1]
        rows = np.vstack([np.asarray(self.model.probe), *designs])
        matrix = self._check_rank(rows, "`formula`: no design in this space", "relax a constraint")
        # Existing runs are the same in every design, and their replicates add no rank.
        fixed = int((designs == designs[0]).all((0, 2)).cumprod().sum()) % runs
        rank = np.linalg.matrix_rank(matrix[-runs:][:fixed]) if fixed else 0
        if runs - fixed + rank < count:
            earlier = f" beside the {fixed} existing ones, whose rank is {rank}" * bool(fixed)
            raise ValueError(
                f"`runs` is too few: {runs - fixed} runs give a singular information matrix for "
                f"{count} parameters. It needs {count - rank} runs or more{earlier}."
            )

    def check_candidates(self, table: np.ndarray, region: Region) -> None:
        """Raise if no design from a table can estimate the model."""
        rows = [np.asarray(region.existing), table]
        if region.blocks is not None:
            rows += [np.c_[table[:256, :-1], [b] * len(table[:256])] for b in set(region.blocks)]
        self._check_rank(np.vstack(rows), "`candidates`: no design from them", "add candidates")

    def _check_rank(self, rows: np.ndarray, subject: str, remedy: str) -> np.ndarray:
        """The rows' scaled model matrix, if it has full rank."""
        matrix = self.model.columns(rows, np)
        matrix = np.where(np.isfinite(matrix).all(1, keepdims=True), matrix, 0)
        matrix /= np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
        if np.linalg.eigvalsh(matrix.T @ matrix)[0] < 1e-12:
            _, sizes, axes = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
            if len(lost := axes[(sizes > 1e-12).sum() :]):
                names = np.array(self.model.labels())[np.abs(lost).max(0) > 1e-6]
                raise ValueError(
                    f"{subject} can estimate {', '.join(names)}. These terms are aliased, or zero, "
                    f"so the information matrix is always singular. Remove {len(lost)} of them, "
                    f"give their factors more levels, or {remedy}."
                )
        return matrix


class RankTwo(Regressed):
    """A criterion at a point prior. Determinants and traces get closed-form exchanges.

    It works on columns that are scaled, and also whitened if they are nearly collinear, so
    neither the factors' units nor a thin region costs precision.
    """

    scale: Float[Array, " p"]
    whitener: Square | None
    shift: Scalar  # what that change of basis takes from a log determinant
    # Whether the determinant for the targets is that for all the parameters, times a constant.
    entire: bool = eqx.field(static=True)

    @property
    def traits(self) -> Traits:
        return Traits(deterministic=True, quick_exchange=True)

    @property
    def closed(self) -> bool:
        """Whether the criterion's exchanges have closed forms."""
        return isinstance(self.criterion, LogDeterminant | Trace)

    def roots(self, rows: Rows, draws: PriorPoints) -> Roots:
        """f(x) for each row, in the working basis."""
        return self._rebased(self.model.roots(take(draws.thetas, 0), rows))

    def hold(self, design: Design, draws: PriorPoints) -> Held:
        if not self.closed:
            return super().hold(design, draws)
        return self.without(design, draws, None)

    def without(self, design: Design, draws: PriorPoints, absent: Array | None) -> Held:
        """Hold a design as if some runs were not in it, so that exchanging one adds a run."""
        roots = self.roots(design, draws)
        roots = roots if absent is None else jnp.where(absent[:, None], 0, roots)
        eye = jnp.eye(roots.shape[1])
        inverse, log_det, ridged = invert(_dot(roots.T, roots), _LEAST_PIVOT, _RIDGE)
        value, second = log_det + self.shift, None
        if isinstance(self.criterion, Trace):
            slopes = self._slopes(draws)
            if len(slopes) < len(eye):
                slopes = jnp.vstack([slopes, jnp.sqrt(_BARRIER * (slopes**2).mean()) * eye])
            second = _dot(slopes, inverse)
            value = -(second * slopes).sum()
        elif not self.entire:
            slopes = self._slopes(draws)
            sizes = jnp.linalg.norm(slopes, axis=1, keepdims=True)
            images = _dot(slopes / sizes, inverse)
            precision, spread, _ = invert(_dot(images, (slopes / sizes).T), 1e-15, 1e-15)
            second = inverse - _dot(images.T, _dot(precision, images))
            value = _BARRIER * value - (1 - _BARRIER) * (spread + 2 * jnp.log(sizes).sum())
        return Held(design, draws, Inverse(roots, inverse, second, value, ridged))

    def try_rows(self, held: Held, run: Index, rows: Rows) -> Float[Array, " rows"]:
        if not self.closed:
            return super().try_rows(held, run, rows)
        return self._values(held, held.cache.roots[run], rows)

    def try_additions(self, held: Held, rows: Rows) -> Float[Array, " rows"]:
        """Equations 12 and 13."""
        if not self.closed:
            return super().try_additions(held, rows)
        return self._values(held, jnp.zeros(len(self.scale)), rows)

    def try_deletions(self, held: Held) -> Float[Array, " runs"]:
        """The deletion functions, equations 2 and 5."""
        if not self.closed:
            return super().try_deletions(held)
        roots, inverse, second, value, _ = held.cache
        kept = jnp.maximum(1 - (_dot(roots, inverse) * roots).sum(1), _LEAST_RATIO)
        if second is None:
            return value + jnp.log(kept)
        other = _dot(roots, second.T)
        if isinstance(self.criterion, Trace):
            return value - (other**2).sum(1) / kept
        rest = jnp.maximum(1 - (other * roots).sum(1), _LEAST_RATIO**0.5)
        return value + jnp.log(kept / rest)

    def _values(self, held: Held, old: Array, rows: Rows) -> Float[Array, " rows"]:
        def gains(some: Rows) -> Array:
            return self._gains(held.cache, old, some, held.draws)

        return held.cache.value + map_blocks(gains, rows, 8 * len(old))

    def _gains(self, cache: Inverse, old: Array, rows: Rows, draws: PriorPoints) -> Array:
        """The criterion's rise if each row replaced the run whose f is `old` (equations 1, 4)."""
        roots = jnp.vstack([self.roots(rows, draws), old])
        ratio, own, cross = _delta(cache.inverse, roots)
        plain = jnp.log(jnp.maximum(ratio, _LEAST_RATIO))
        if cache.second is None:
            return plain[:-1]
        if isinstance(self.criterion, Trace):
            spread = _dot(roots, cache.second.T)
            phi, shared = _sums(spread**2), _dot(spread, spread[-1])
            gain = ((1 - own[-1]) * phi + 2 * cross * shared - (1 + own) * phi[-1]) / ratio
        else:
            gain = plain - (1 - _BARRIER) * jnp.log(_delta(cache.second, roots)[0])
        gain = jnp.where(ratio <= _LEAST_RATIO, -1e9 * (1 + jnp.abs(cache.value)), gain)
        # Only the determinant shows the way out of a singular design (equation 11).
        singular = cache.ridged & (jnp.trace(cache.inverse) > 0.1 / _RIDGE)
        return jnp.where(singular, plain * (1 + jnp.abs(cache.value)), gain)[:-1]

    def exchange(self, held: Held, run: Index, row: Run) -> Held:
        """Equation 6."""
        if not self.closed:
            return super().exchange(held, run, row)
        roots, inverse, second, value, ridged = held.cache
        pair = jnp.stack([self.roots(row[None], held.draws)[0], roots[run]])
        images, mixed, ratio = _update(inverse, pair)
        if second is None:
            value += jnp.log(ratio)
        elif isinstance(self.criterion, Trace):
            spread = _apply(second, pair)
            value += (spread * _update(inverse, pair, spread)[1]).sum()
            second = _less(second, spread, mixed)
        else:
            own_images, own_mixed, own_ratio = _update(second, pair)
            value += jnp.log(ratio) - (1 - _BARRIER) * jnp.log(own_ratio)
            second = _less(second, own_images, own_mixed)
        cache = Inverse(
            roots.at[run].set(pair[0]), _less(inverse, images, mixed), second, value, ridged
        )
        return Held(held.design.at[run].set(row), held.draws, cache)

    def defined(self, designs: Designs) -> np.ndarray:
        roots = _host_roots(self.model, designs.reshape(-1, designs.shape[2]))
        finite = np.isfinite(roots).reshape(len(designs), -1).all(1)
        return finite if self.target.function is None else finite & super().defined(designs[:1])

    def _measure_design(self, design: Design, draws: PriorPoints) -> tuple[PerDraw, PerDraw]:
        roots = self.roots(design, draws)
        matrix = _dot(roots.T, roots)[..., None]
        if isinstance(self.criterion, LogDeterminant) and draws.slopes is None:
            values, deficiency = self.criterion(matrix, None)
            return values + self.shift, deficiency
        return self.criterion(matrix, self._slopes(draws)[..., None])

    def _slopes(self, draws: PriorPoints) -> Float[Array, "targets p"]:
        return self._rebased(jnp.eye(len(self.scale)) if draws.slopes is None else draws.slopes[0])

    def _rebased(self, rows: Roots) -> Roots:
        rows = rows * self.scale
        return rows if self.whitener is None else _dot(rows, self.whitener)


def closed_form(objective: Objective) -> RankTwo | None:
    """The objective, less any existing runs, if its exchanges have closed forms."""
    whole = objective.whole if isinstance(objective, Augmented) else objective
    return whole if isinstance(whole, RankTwo) and whole.closed else None


def hold_without(objective: Objective, design: Design, draws: PriorPoints, absent: Array) -> Held:
    """`RankTwo.without`, for an objective that `closed_form` accepts."""
    whole = closed_form(objective)
    assert whole is not None
    if not isinstance(objective, Augmented):
        return whole.without(design, draws, absent)
    absent = jnp.pad(absent, (len(objective.existing), 0))
    held = whole.without(jnp.vstack([objective.existing, design]), draws, absent)
    return held._replace(design=design)


def _dot(left: Array, right: Array) -> Array:
    return jnp.dot(left, right, precision="highest")


def _sums(rows: Array) -> Array:
    """Each row's total. XLA's CPU backend does this product faster than the reduction."""
    return _dot(rows, jnp.ones(rows.shape[1]))


def _apply(matrix: Array, pair: Roots) -> Array:
    """A matrix times each of two vectors."""
    return jnp.stack([_dot(matrix, pair[0]), _dot(matrix, pair[1])])


def _delta(inverse: Square, roots: Roots) -> tuple[Array, Array, Array]:
    """The determinant's factor if each row replaced the last one, with v(x) and v(x, x_i)."""
    images = _dot(roots, inverse)
    own, cross = _sums(images * roots), _dot(images, roots[-1])
    return (1 + own) * (1 - own[-1]) + cross**2, own, cross


def _update(inverse: Square, pair: Roots, rows: Array | None = None) -> tuple[Array, Array, Scalar]:
    """For adding `pair[0]` and deleting `pair[1]`: D F, the 2 by 2 solve, and the delta function.

    The solve is applied to D F, or else to `rows`.
    """
    images = _apply(inverse, pair)
    v = _dot(images, pair.T)
    ratio = (1 + v[0, 0]) * (1 - v[1, 1]) + v[0, 1] ** 2
    new, old = images if rows is None else rows
    mixed = jnp.stack([(1 - v[1, 1]) * new + v[0, 1] * old, v[0, 1] * new - (1 + v[0, 0]) * old])
    return images, mixed / ratio, ratio


def _less(matrix: Array, left: Array, right: Array) -> Array:
    return matrix - left[0][:, None] * right[0] - left[1][:, None] * right[1]


def _host_roots(model: Regression, rows: np.ndarray) -> np.ndarray:
    if model.ordinary:
        return model.columns(rows, np) / np.sqrt(model.dispersion)
    return np.asarray(_point_roots(model, rows))


@compiled
def _point_roots(model: Regression, rows: Rows) -> Roots:
    return model.roots(take(model.prior.support()[0], 0), rows)


def _working_basis(model: Regression) -> dict[str, Any]:
    """The scale and any whitener that give a typical run's information a size of about 1."""
    roots = _host_roots(model, np.asarray(model.probe))
    roots = np.where(np.isfinite(roots).all(1, keepdims=True), roots, 0) / len(roots) ** 0.5
    norms = np.linalg.norm(roots, axis=0)
    scale = 1 / np.where(norms > 1e-150, norms, 1)
    roots, whitener, shift = roots * scale, None, -2 * np.log(scale).sum()
    if np.linalg.eigvalsh(roots.T @ roots)[0] < _COLLINEAR:
        _, sizes, axes = np.linalg.svd(np.linalg.qr(roots, mode="r"))
        sizes = np.where(sizes > 1e-12, sizes, 1)
        whitener, shift = axes.T / sizes, shift + 2 * np.log(sizes).sum()
    return {"scale": scale, "whitener": whitener, "shift": np.array(shift)}


@information_objective.register
def _regression_objective(
    model: Regression, question: Question, criterion: Criterion, sizes: Sizes
) -> Objective:
    target, count = question.target, len(model.labels())
    # The blocks' own information is fixed by their sizes.
    rest = default_target(model).index
    entire = type(target) is Target and target.function is None and target.index == rest
    if model.ordinary and target.function is None:  # the coefficients make no difference
        model = replace(model, prior=Constant(np.zeros(count)))
    if model.prior.atoms != 1:
        return Regressed(model, target, criterion, question.columns, sizes.outer, sizes.fixed)
    basis = _working_basis(model)
    return RankTwo(model, target, criterion, question.columns, 1, True, entire=entire, **basis)
