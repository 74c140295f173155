"""Estimators: the user's choice of how an expected utility is computed."""

import functools
from typing import NamedTuple

import equinox as eqx

from jaxdoe.checks import MOST_DRAWS, check_count
from jaxdoe.models.model import AbstractModel, Likelihood
from jaxdoe.models.parameters import Target
from jaxdoe.space.layout import Columns
from jaxdoe.utilities.information import Criterion, Information
from jaxdoe.utilities.nested import Nested
from jaxdoe.utilities.nuisance import Marginal
from jaxdoe.utilities.objective import Objective
from jaxdoe.utilities.tables import GeneralForm

DEFAULT_DRAWS = 2**14


class Question(NamedTuple):
    """What is to be learnt, under which model, from which factors."""

    model: AbstractModel
    target: Target
    columns: Columns


class Sizes(NamedTuple):
    """Monte Carlo sizes, and whether the user chose them."""

    outer: int
    inner: int
    fixed: bool


class Estimator(eqx.Module):
    """Builds the objective for the utilities that it suits, and refuses the others."""

    def bayesian(self, question: Question, gain: bool) -> Objective:
        """The objective for information gain, or for negative squared error."""
        raise TypeError(
            f"`estimator`: {type(self).__name__} cannot estimate information gain or squared "
            "error. Use NestedMC(), or leave `estimator` out."
        )

    def information(self, question: Question, criterion: Criterion) -> Objective:
        """The objective for a criterion of the information matrix."""
        raise TypeError(
            f"`estimator`: {type(self).__name__} cannot average a criterion of the information "
            "matrix. Use NestedMC(outer=...), or leave `estimator` out."
        )


class NestedMC(Estimator):
    """Monte Carlo over the prior, with an inner sample for each posterior.

    Args:
        outer: Draws of the parameters and data (B in Overstall and Woods 2017). Criteria of the
            information matrix use only this.
        inner: Prior draws behind each posterior (B tilde).

    Sizes that you give are used by `evaluate`, and cap those of a search. If you give neither,
    `evaluate` takes 16,384 of each (8,192 and 4,096 outside the exponential families), and adds
    inner draws until the bias is small. If you give one, the other is the same.
    """

    outer: int | None = eqx.field(static=True)
    inner: int | None = eqx.field(static=True)

    def __init__(self, outer: int | None = None, inner: int | None = None) -> None:
        self.outer = None if outer is None else check_count("outer", outer, 2, MOST_DRAWS)
        self.inner = None if inner is None else check_count("inner", inner, 2, MOST_DRAWS)

    def bayesian(self, question: Question, gain: bool) -> Objective:
        size, inner = self.outer or self.inner, self.inner or self.outer
        sizes = Sizes(size or DEFAULT_DRAWS, inner or DEFAULT_DRAWS, size is not None)
        return nested_objective(question.model, question, gain, sizes)

    def information(self, question: Question, criterion: Criterion) -> Objective:
        sizes = Sizes(self.outer or DEFAULT_DRAWS, 0, self.outer is not None)
        return information_objective(question.model, question, criterion, sizes)


# A kind of model that needs its own estimator or objective registers it with one of these three.


@functools.singledispatch
def default_estimator(model: AbstractModel) -> Estimator:
    """The estimator to use when the user names none."""
    return NestedMC()


@functools.singledispatch
def nested_objective(
    model: AbstractModel, question: Question, gain: bool, sizes: Sizes
) -> Objective:
    """Information gain or squared error by nested Monte Carlo."""
    kind = Marginal if gain and not question.target.whole else Nested
    form = GeneralForm(likelihood_of(question), single=False)
    return kind(form, question.target, question.columns, gain, *sizes)


@functools.singledispatch
def information_objective(
    model: AbstractModel, question: Question, criterion: Criterion, sizes: Sizes
) -> Objective:
    """The prior mean of a criterion of the information matrix."""
    model = likelihood_of(question)
    return Information(
        model, question.target, criterion, question.columns, sizes.outer, sizes.fixed
    )


def default_target(model: AbstractModel) -> Target:
    """Every parameter, except any that the model itself added as a nuisance, such as for blocks."""
    added = getattr(model, "nuisance", ())
    return Target(tuple(i for i in range(len(model.labels())) if i not in added) if added else None)


def likelihood_of(question: Question) -> Likelihood:
    """The model, if it has a likelihood."""
    if not isinstance(question.model, Likelihood):
        raise TypeError(
            f"`model` is a {type(question.model).__name__}, which has no likelihood in closed "
            "form. Use InformationGain or NegativeSquaredError, and leave `estimator` out."
        )
    return question.model
