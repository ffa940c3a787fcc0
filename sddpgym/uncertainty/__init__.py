"""Sources of uncertainty, and the models that are fitted to them."""

from sddpgym.uncertainty.chains import MarkovChain
from sddpgym.uncertainty.distributions import Distributions, Independent, Simulator
from sddpgym.uncertainty.lattice import KnownTransitions, Lattice
from sddpgym.uncertainty.sources import Source, Trajectories
