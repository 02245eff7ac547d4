"""Integrating the random effects out: tiled series, modes, rules and adaptive quadrature."""
