"""Optimal design of experiments on JAX. These are the public names."""

from importlib.metadata import version as _version

from jaxdoe import core as core
from jaxdoe import distributions as distributions
from jaxdoe.checks import DesignWarning as DesignWarning
from jaxdoe.models.model import Model as Model
from jaxdoe.models.priors import Draws as Draws
from jaxdoe.report.result import Result as Result
from jaxdoe.run.evaluate import evaluate as evaluate
from jaxdoe.run.optimize import optimize as optimize
from jaxdoe.search.ace import ACE as ACE
from jaxdoe.search.protocol import Chain as Chain
from jaxdoe.space.factors import Categorical as Categorical
from jaxdoe.space.factors import Continuous as Continuous
from jaxdoe.space.factors import Discrete as Discrete
from jaxdoe.space.space import Space as Space
from jaxdoe.utilities.custom import CustomUtility as CustomUtility
from jaxdoe.utilities.estimate import Estimate as Estimate
from jaxdoe.utilities.estimators import NestedMC as NestedMC
from jaxdoe.utilities.utility import AOptimality as AOptimality
from jaxdoe.utilities.utility import DOptimality as DOptimality
from jaxdoe.utilities.utility import InformationGain as InformationGain
from jaxdoe.utilities.utility import NegativeSquaredError as NegativeSquaredError

__version__ = _version("jaxdoe")
