"""Information gain and squared error for a linear model with standard normal coefficients.

The posterior is exactly normal, with a covariance that the data do not affect, so nothing is drawn.
"""

from jaxdoe.models.linear import Regression, StandardNormal
from jaxdoe.utilities.estimators import NestedMC, Question, default_estimator, likelihood_of
from jaxdoe.utilities.information import LogDeterminant, Trace
from jaxdoe.utilities.normal import NormalApproximation
from jaxdoe.utilities.objective import Objective, Traits


class ExactlyNormal(NormalApproximation):
    """The normal approximation, where it is exact."""

    @property
    def traits(self) -> Traits:
        return Traits(deterministic=True, quick_exchange=True)


class Conjugate(NestedMC):
    """The closed form, unless the targets are a function of the coefficients."""

    def bayesian(self, question: Question, gain: bool) -> Objective:
        if question.target.function is not None:
            return super().bayesian(question, gain)
        model = likelihood_of(question)
        target, criterion = question.target, LogDeterminant if gain else Trace
        return ExactlyNormal(model, target, criterion(), question.columns, 1, True)


@default_estimator.register
def _regression_estimator(model: Regression) -> NestedMC:
    return Conjugate(None, None) if isinstance(model.prior, StandardNormal) else NestedMC()
