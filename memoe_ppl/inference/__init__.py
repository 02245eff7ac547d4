"""The engine: arrays and callables in, estimates out.

Random effects are standardised throughout, ``u = location + root @ e`` with ``e ~ N(0, I)``,
so a singular covariance is an ordinary point of the parameter space.

Axes: K experts, P parameters, q random terms, S subjects, Q nodes, L rows of a tile, T tiles.
"""
