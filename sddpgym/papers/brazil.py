"""Brazil's system as both of Zhang and Sun's papers use it, and models of its inflows."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from sddpgym.data import hydro
from sddpgym.envs.hydrothermal import HydrothermalEnv
from sddpgym.model import Floats
from sddpgym.uncertainty import Independent


def system_on(outcomes: Sequence[Floats]) -> HydrothermalEnv:
    """The undiscounted problem from January, on each stage's equally likely inflows (n_t, 4)."""
    return _system(len(outcomes)).with_source(Independent(outcomes))


@cache
def _system(stages: int) -> HydrothermalEnv:
    source = Independent([hydro.brazil_first_inflow()[None]] * stages)
    return HydrothermalEnv(data=source, system="brazil", discount=1.0)


def lognormal_draws(inflows: Floats, count: int, rng: np.random.Generator) -> Floats:
    """`count` draws from the log-normal distribution that is fitted to `inflows`, (n, 4)."""
    logs = np.log(inflows)
    covariance = np.cov(logs.T)
    return np.exp(rng.multivariate_normal(logs.mean(axis=0), covariance, count, method="cholesky"))


def independent_inflows(stages: int, count: int, rng: np.random.Generator) -> list[Floats]:
    """The given first inflow, then `count` log-normal draws for each month (2020, section 4.2)."""
    years = hydro.brazil_inflows(hydro.MONTHS, 0).values
    later = [lognormal_draws(years[:, t % hydro.MONTHS], count, rng) for t in range(1, stages)]
    return [hydro.brazil_first_inflow()[None], *later]


def autoregressive_inflows(stages: int, count: int, rng: np.random.Generator) -> Floats:
    """Paths (count, stages, 4) from the given first inflow, by equation 40 of 2022.

    Each month's mean, persistence and covariance are fitted to the record by least squares.
    """
    # With a thirteenth month, each January has its December too.
    record = np.log(hydro.brazil_inflows(hydro.MONTHS + 1, 0).values)
    means = record.mean(axis=0)
    anomalies = record - means
    logs = np.empty((count, stages, record.shape[2]))
    logs[:, 0] = np.log(hydro.brazil_first_inflow())
    for t in range(1, stages):
        month = (t - 1) % hydro.MONTHS
        before, after = anomalies[:, month], anomalies[:, month + 1]
        persistence = (before * after).sum(axis=0) / (before**2).sum(axis=0)
        covariance = np.cov((after - persistence * before).T)
        logs[:, t] = rng.multivariate_normal(means[month + 1], covariance, count, method="cholesky")
        logs[:, t] += persistence * (logs[:, t - 1] - means[month])
    return np.exp(logs)
