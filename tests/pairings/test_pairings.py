"""Every search with every kind of model, utility and space. Each works, or refuses clearly.

Each pairing compiles a search of its own, so these run apart from the other tests:
`python -m pytest -n 2 --dist load tests/pairings`. A row holds one model, utility and space, and
together the rows hold every kind of each.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdoe as doe
from jaxdoe import distributions as tfd
from jaxdoe.space.starts import latin_hypercubes

UNIT = doe.Continuous(0, 1)
PRIOR = {"p": tfd.Normal(0.0, 1.0), "q": tfd.Normal(1.0, 0.5)}
FEW = doe.NestedMC(128)

SEARCHES = {
    "Auto": doe.Auto(effort=0.05),
    "ACE": doe.ACE(sweeps=2, exchanges=2, assessments=1),
    "Gradient": doe.Gradient(iterations=30),
    "INSH": doe.INSH(generations=6, initial=24, keep=4, offspring=4),
    "ForwardSlice": doe.ForwardSlice(sweeps=3),
    "CoordinateExchange": doe.CoordinateExchange(sweeps=2),
    "Fedorov": doe.Fedorov(sweeps=2),
}


def mean(theta, x):
    return theta["p"] + theta["q"] * (2 * x["a"] - 1)


def normal(theta, x):
    return tfd.Normal(mean(theta, x), 0.5)


def curved(theta, x):
    return tfd.Normal(theta["p"] + theta["q"] * x["a"] ** 2, 0.5)


def simulate(theta, x, key):
    return jax.random.bernoulli(key, jax.nn.sigmoid(3 * x["a"] ** 2 * theta["p"]))


def grouped(theta, effect, x):
    return tfd.Bernoulli(logits=mean(theta, x) + effect)


def spread(parameters, runs):
    return {"a": parameters["first"] + parameters["length"] * jnp.linspace(0, 1, runs)}


def rows():
    box, gap = doe.Space({"a": UNIT}), doe.Space({"a": doe.Continuous(0, 1, min_gap=0.1)})
    two = {"a": UNIT, "b": UNIT}
    rivals = doe.ModelAverage([doe.Model(normal, PRIOR), doe.Model(curved, PRIOR)])
    return {
        "Model, squared error, constraints": (
            doe.NegativeSquaredError(doe.Model(normal, PRIOR), "q", FEW),
            doe.Space(two, ["a + b <= 1", lambda x: x["a"] ** 2 + x["b"] ** 2 > 0.01]),
        ),
        "JointModel, A, gap": (doe.AOptimality(doe.JointModel(normal, PRIOR), None, FEW), gap),
        "Simulator, gain, levels": (
            doe.InformationGain(doe.Simulator(simulate, PRIOR), None, doe.ABC(draws=2000)),
            doe.Space({"a": doe.Discrete([0, 0.25, 0.5, 0.75, 1])}),
        ),
        "Linear, I, mixture": (
            doe.IOptimality(doe.Linear("a + b + c")),
            doe.Space({**two, "c": UNIT}, mixture=["a", "b", "c"]),
        ),
        "Linear, E, no replicates": (
            doe.EOptimality(doe.Linear("a")),
            doe.Space({"a": UNIT}, replicates=False),
        ),
        "GLM, L, categories": (
            doe.LOptimality(
                doe.GLM("a + m", "poisson", tfd.Normal(0.0, 0.3)), None, FEW, weights=[1, 2, 1]
            ),
            doe.Space({"a": UNIT, "m": doe.Categorical(["u", "v"])}),
        ),
        "ModelAverage, gain, scheme": (
            doe.InformationGain(rivals, "model", FEW),
            doe.Scheme(
                box, {"first": doe.Continuous(0, 0.5), "length": doe.Continuous(0, 0.5)}, spread
            ),
        ),
        "GroupedModel, D, blocks": (
            doe.DOptimality(doe.GroupedModel(grouped, PRIOR, tfd.Normal(0.0, 0.5)), None, FEW),
            doe.Space({"a": UNIT}, blocks=[2, 2]),
        ),
        "Custom, box": (
            doe.CustomUtility(lambda x, key: (x["a"] + jax.random.normal(key)).var(), draws=16),
            box,
        ),
    }


ROWS = rows()
REFUSED = {("Gradient", "Simulator, gain, levels")}


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("row", ROWS)
def test_pairing_works_or_names_a_search_that_does(row, search):
    utility, space = ROWS[row]

    def find():
        return doe.optimize(utility, space, 4, search=SEARCHES[search], starts=2, progress=False)

    if (search, row) in REFUSED:
        with pytest.raises(ValueError, match=r"Use \w+\(\)"):
            find()
        return
    result = find()
    assert len(result.design) == 4
    assert space.violations(space.to_array(result.design)) == []

    # Even a short search beats the typical random design.
    problem = doe.core.prepare(utility, space, 4)
    assert np.isfinite(result.value) and problem.region.runs in (1, 4)
    if not isinstance(space, doe.Scheme):
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("ignore", doe.DesignWarning)  # a random design may be singular
            designs = latin_hypercubes(problem.region, jax.random.key(1), 5)
            values = [doe.evaluate(utility, space, space.to_frame(d)).value for d in designs]
        assert doe.evaluate(utility, space, result.design).value >= np.median(values)
