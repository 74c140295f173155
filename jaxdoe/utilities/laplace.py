"""`Laplace`: estimators built on a normal approximation to the posterior."""

import equinox as eqx

from jaxdoe.checks import MOST_DRAWS, check_count
from jaxdoe.utilities.estimators import DEFAULT_DRAWS, Estimator, Question, likelihood_of
from jaxdoe.utilities.importance import DEFAULT_OUTER, Importance, applies
from jaxdoe.utilities.normal import normal_approximation
from jaxdoe.utilities.objective import Objective
from jaxdoe.utilities.tables import GeneralForm


class Laplace(Estimator):
    """Information gain or squared error, with each posterior taken as normal.

    Args:
        importance: With 0, the approximation is used as it stands. It is cheap, and exact for a
            linear model with normal errors and prior; its standard error does not cover its bias.
            Otherwise this many draws from each approximation correct it by importance sampling,
            which gives bounds and suits very informative experiments. 64 is often enough.
        outer: Draws of the parameters and data. If given, it caps the draws of a search.
    """

    importance: int = eqx.field(default=0, static=True, kw_only=True)
    outer: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_count("importance", self.importance, 4 if self.importance else 0, 2**16)
        if self.outer is not None:
            check_count("outer", self.outer, 2, MOST_DRAWS)

    def bayesian(self, question: Question, gain: bool) -> Objective:
        model, target, fixed = likelihood_of(question), question.target, self.outer is not None
        if not self.importance:
            return normal_approximation(
                model, target, question.columns, gain, self.outer or DEFAULT_DRAWS, fixed
            )
        if not applies(model.prior, target, gain):
            raise ValueError(
                "`estimator`: Laplace importance sampling needs a prior of continuous TFP "
                "distributions with quantiles, and for information gain an `of` that names "
                "parameters independent of the rest. Use NestedMC(), or Laplace() alone."
            )
        form, size = GeneralForm(model, single=False), self.outer or DEFAULT_OUTER
        return Importance(form, target, question.columns, gain, size, self.importance, fixed)
