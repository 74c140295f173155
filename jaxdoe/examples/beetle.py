"""Follow-up doses for Bliss's beetles, under six models (Overstall and Woods 2017, section 3.4).

The data of Bliss (1935) give the models' probabilities and their parameters' posteriors. New doses
are then chosen to estimate the LD50, the dose that kills half the beetles. Doses are on the
paper's scale, which it labels mg/L; Bliss gives these figures as the log10 of that concentration.
The fit takes some seconds, so it is made when `utility` is first used.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

import jaxdoe as doe
from jaxdoe import distributions as tfd

doses = np.array([1.6907, 1.7242, 1.7552, 1.7842, 1.8113, 1.8369, 1.8610, 1.8839])
exposed = np.array([59, 60, 62, 56, 63, 59, 62, 60])
killed = np.array([6, 13, 18, 28, 52, 53, 61, 60])

middle, half_range = (doses[-1] + doses[0]) / 2, (doses[-1] - doses[0]) / 2

# For each link g: its inverse, g(1/2) and g'(1/2).
links: dict[str, tuple[Callable[[Any], Any], float, float]] = {
    "logit": (lambda eta: 1 / (1 + jnp.exp(-eta)), 0.0, 4.0),
    "cloglog": (lambda eta: -jnp.expm1(-jnp.exp(eta)), math.log(math.log(2)), 2 / math.log(2)),
    "probit": (lambda eta: erfc(-eta / 2**0.5) / 2, 0.0, math.sqrt(2 * math.pi)),
}
kinds = {f"{link}, order {order}": (link, order) for link in links for order in (1, 2)}


def mortality(link: str, theta: dict[str, Any], dose: Any) -> Any:
    """The probability of death. The polynomial is in the dose coded to [-1, 1]."""
    coded = (dose - middle) / half_range
    return links[link][0](sum(b * coded**power for power, b in enumerate(theta["beta"])))


def deaths(link: str, theta: dict[str, Any], x: dict[str, Any]) -> Any:
    """The first experiment, in which the number exposed is known."""
    return tfd.Binomial(x["exposed"], probs=mortality(link, theta, x["dose"]))


def new_deaths(link: str, theta: dict[str, Any], x: dict[str, Any]) -> Any:
    """The follow-up, in which the number exposed is Poisson with mean 60."""
    return tfd.Poisson(60 * mortality(link, theta, x["dose"]))


def ld50(link: str, theta: dict[str, Any]) -> Any:
    """The dose at which mortality rises through one half."""
    beta = theta["beta"]
    rise, curve = links[link][1] - beta[0], beta[2] if len(beta) > 2 else 0.0
    return middle + half_range * 2 * rise / (beta[1] + jnp.sqrt(beta[1] ** 2 + 4 * curve * rise))


def unit_information(link: str, order: int) -> dict[str, Any]:
    """A prior worth one beetle, centred on a mortality of one half (Ntzoufras and others 2003)."""
    _, centre, slope = links[link]
    powers = np.vander((doses - middle) / half_range, order + 1, increasing=True)
    covariance = slope**2 / 4 * exposed.sum() * np.linalg.inv(powers.T * exposed @ powers)
    mean, root = [centre] + [0.0] * order, np.linalg.cholesky(covariance).tolist()
    return {"beta": tfd.MultivariateNormalTriL(mean, root)}


def rivals(response: Callable[..., Any]) -> Any:
    """The six models, with equal weights."""
    return doe.ModelAverage(
        {
            name: doe.Model(functools.partial(response, link), unit_information(link, order))
            for name, (link, order) in kinds.items()
        }
    )


@functools.cache
def fit() -> Any:
    """The posterior after the first experiment. Its `probabilities` are the paper's Table 1."""
    first = doe.Space({"dose": space.factors["dose"], "exposed": doe.Continuous(1, 100)})
    return doe.posterior(rivals(deaths), first, {"dose": doses, "exposed": exposed}, killed)


@functools.cache
def follow_up() -> Any:
    """Minus the expected posterior variance of the LD50."""
    targets = {name: functools.partial(ld50, link) for name, (link, _) in kinds.items()}
    return doe.NegativeSquaredError(rivals(new_deaths).with_prior(fit()), of=targets)


def __getattr__(name: str) -> Any:
    if name == "utility":
        return follow_up()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


space = doe.Space({"dose": doe.Continuous(doses[0], doses[-1])})
runs = 5
