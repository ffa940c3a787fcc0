"""Risk measures and ambiguity sets: how the next stage's costs are weighed into one."""

from sddpgym.risk.base import Risk, check_risk, mean_under
from sddpgym.risk.measures import (
    ChiSquared,
    CVaR,
    Entropic,
    Expectation,
    TotalVariation,
    Wasserstein,
    WorstCase,
)
from sddpgym.risk.transport import worst_transport
