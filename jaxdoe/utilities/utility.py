"""The utilities that users state. Higher is always better."""

import abc

import equinox as eqx

from jaxdoe.checks import check_type
from jaxdoe.models.model import AbstractModel
from jaxdoe.models.parameters import Of, Target
from jaxdoe.space.space import Space
from jaxdoe.utilities.estimators import Estimator, Question, default_estimator, default_target
from jaxdoe.utilities.information import LogDeterminant, Trace
from jaxdoe.utilities.objective import Objective


class Utility(eqx.Module):
    """What makes one design better than another."""

    @abc.abstractmethod
    def bind(self, space: Space) -> Objective:
        """The objective for designs in `space`."""


class ModelUtility(Utility):
    """A utility of a model.

    Args:
        model: The model and its prior.
        of: What is of interest: a parameter's name, a list of names, or a function of `theta`.
            The default is every parameter. The others are nuisance parameters.
        estimator: How to compute the expected utility. A suitable way is chosen by default.
    """

    model: AbstractModel
    of: Of = None
    estimator: Estimator | None = None

    def __check_init__(self) -> None:
        check_type("model", self.model, AbstractModel, "Model(response, prior)")
        if self.estimator is not None:
            check_type("estimator", self.estimator, Estimator, "NestedMC(outer=5000, inner=5000)")

    def question(self, space: Space) -> Question:
        """The model and the quantities of interest, settled for a space."""
        model = self.model.bind(space)
        target = default_target(model) if self.of is None else Target.read(self.of, model.labels())
        return Question(model, target, space.columns)

    def _estimator(self) -> Estimator:
        return self.estimator or default_estimator(self.model)

    def _bayesian(self, space: Space, gain: bool) -> Objective:
        question = self.question(space)
        if question.model.prior.atoms == 1:
            raise ValueError(
                f"`prior` is a single point, so {type(self).__name__} has nothing to learn. Give a "
                "parameter a distribution, or use DOptimality for a locally optimal design."
            )
        return self._estimator().bayesian(question, gain)


class InformationGain(ModelUtility):
    """The expected Shannon information gain, in nats (Overstall and Woods 2017, equation 5)."""

    def bind(self, space: Space) -> Objective:
        return self._bayesian(space, gain=True)


class NegativeSquaredError(ModelUtility):
    """Minus the expected total posterior variance (Overstall and Woods 2017, equation 6)."""

    def bind(self, space: Space) -> Objective:
        return self._bayesian(space, gain=False)


class DOptimality(ModelUtility):
    """E[log det I], where I is the Fisher information summed over the runs.

    With `of`, it is -E[log det(K I^-1 K')], where K is the targets' Jacobian.
    """

    def bind(self, space: Space) -> Objective:
        return self._estimator().information(self.question(space), LogDeterminant())


class AOptimality(ModelUtility):
    """-E[trace(I^-1)], where I is the Fisher information summed over the runs.

    With `of`, it is -E[trace(K I^-1 K')], where K is the targets' Jacobian.
    """

    def bind(self, space: Space) -> Objective:
        return self._estimator().information(self.question(space), Trace())


def bind(utility: Utility, space: Space) -> Objective:
    """Check the first two arguments of an entry point, and return their objective."""
    check_type("utility", utility, Utility, "InformationGain(Model(response, prior))")
    check_type("space", space, Space, 'Space({"t": Continuous(0, 24)})')
    return utility.bind(space)
