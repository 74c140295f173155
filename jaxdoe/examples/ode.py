"""Sampling times and a dose for a drug whose elimination saturates, as an ODE solved by diffrax.

The gut empties into the blood at rate `ka`, and the blood is cleared by Michaelis-Menten kinetics.
Far below `km` this is the one-compartment model of the example `pk`. The priors are illustrative.
It needs the extra `jaxdoe[ode]`.
"""

import math
from typing import Any

import diffrax
import jax.numpy as jnp

import jaxdoe as doe
from jaxdoe import distributions as tfd


def rates(t: Any, state: Any, theta: dict[str, Any]) -> Any:
    """How fast the drug in the gut and in the blood changes, both per unit of volume."""
    gut, blood = state
    absorbed = theta["ka"] * gut
    return -absorbed, absorbed - theta["ke"] * blood / (1 + blood / theta["km"])


def concentrations(theta: dict[str, Any], x: dict[str, Any]) -> Any:
    """One subject's samples, from one solve. The times arrive in increasing order."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        t0=0.0,
        t1=24.0,
        dt0=0.25,
        y0=(x["dose"][0] / theta["volume"], 0.0),
        args=theta,
        saveat=diffrax.SaveAt(ts=x["t"]),
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-4),
    )
    mean = solution.ys[1]
    return tfd.Normal(mean, jnp.sqrt(0.1 + 0.01 * mean**2))


medians = {"ke": 0.2, "ka": 1.0, "volume": 20.0, "km": 10.0}
prior = {name: tfd.LogNormal(math.log(median), 0.05**0.5) for name, median in medians.items()}
model = doe.JointModel(concentrations, prior)

utility = doe.InformationGain(model)
factors = {"t": doe.Continuous(0, 24, min_gap=0.25), "dose": doe.Continuous(100, 2000)}
space = doe.Scheme.shared(doe.Space(factors), "dose")
runs = 6
# The default search works too, but takes several times as long.
search = doe.Gradient(iterations=80, rate=0.06)
