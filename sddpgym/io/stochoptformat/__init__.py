"""StochOptFormat 1.0, the exchange format for multistage stochastic programs."""
