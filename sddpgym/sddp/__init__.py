"""Stochastic dual dynamic programming. Start with `algorithm.py`. Inside, everything minimises."""
