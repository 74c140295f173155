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

# Modules still being written are exported as soon as they exist.
_PLANNED = {
    "models.average": "ModelAverage",
    "models.grouped": "GroupedModel",
    "models.joint": "JointModel",
    "models.linear": "Linear GLM",
    "models.posterior": "posterior",
    "models.simulator": "Simulator",
    "report.compare": "compare",
    "report.diagnostics": "diagnose",
    "report.reader": "read_table",
    "report.run_sheet": "run_sheet",
    "report.saved": "load",
    "report.windows": "sampling_windows",
    "run.devices": "memory_budget",
    "run.maximize": "maximize",
    "run.sequential": "Sequential",
    "run.sweep": "sweep",
    "search.auto": "Auto",
    "search.coordinate_exchange": "CoordinateExchange",
    "search.fedorov": "Fedorov",
    "search.forward_slice": "ForwardSlice",
    "search.gradient": "Gradient",
    "search.insh": "INSH",
    "space.maximin": "latin_hypercube",
    "space.scheme": "Scheme",
    "utilities.averaged": "",
    "utilities.grouped": "",
    "utilities.laplace": "Laplace",
    "utilities.likelihood_free": "ABC",
    "utilities.linear": "",
    "utilities.conjugate": "",
    "utilities.optimality": "EOptimality IOptimality LOptimality",
    "utilities.quadrature": "Quadrature",
    "weights.cocktail": "Cocktail",
    "weights.multiplicative": "Multiplicative",
    "weights.optimal": "optimal_weights",
}
for _module, _names in _PLANNED.items():
    if __import__("os").path.exists(f"{__path__[0]}/{_module.replace('.', '/')}.py"):
        _loaded = __import__("importlib").import_module(f"jaxdoe.{_module}")
        globals().update({n: getattr(_loaded, n) for n in _names.split() if hasattr(_loaded, n)})


def __getattr__(name: str) -> object:
    if name == "plots":  # on first use, since matplotlib is slow to import
        return __import__("importlib").import_module("jaxdoe.report.plots")
    raise AttributeError(f"module 'jaxdoe' has no attribute {name!r}")
