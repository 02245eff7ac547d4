"""Special functions for NumPy's arrays and JAX's alike, accurate far into the tails."""

from types import ModuleType

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.integration.integrand import LOG_2PI

# A tail beyond a, over the density there, is a smooth function of (a - _HALFWAY) / (a + _HALFWAY).
# With so many terms, its Chebyshev series has 9 digits for any df from 1, and 14 for the normal.
_TERMS, _HALFWAY = 26, 3.0
_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
_PLACES = _HALFWAY * (1 + np.cos(_ANGLES)) / (1 - np.cos(_ANGLES))
_TO_SERIES = np.cos(np.arange(_TERMS)[:, None] * _ANGLES) * 2 / _TERMS
_TO_SERIES[0] /= 2
_TO_POWERS = np.array(
    [
        np.pad(np.polynomial.chebyshev.cheb2poly(unit), (0, _TERMS))[:_TERMS]
        for unit in np.eye(_TERMS)
    ]
)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
LARGEST_LOG = 300.0  # of a mean; squares of larger ones would overflow
_LEAST_LOG_ODDS = 1e-3  # nearer to 0, a ratio with them loses digits
_DEPTH = 32.0  # a tail is integrated until its density has fallen by exp(-_DEPTH)


def modules(*arrays: AnyArray) -> tuple[ModuleType, ModuleType]:
    """NumPy and SciPy's special functions; or JAX's, if any of the arrays is."""
    if any(isinstance(array, jax.Array) for array in arrays):
        return jnp, jax.scipy.special
    return np, scipy.special


def once(values: AnyArray) -> AnyArray:
    """Keep XLA from computing a row's `values` again for every node and expert."""
    return jax.lax.optimization_barrier(values) if isinstance(values, jax.Array) else values


def log_sigmoid(x: AnyArray) -> AnyArray:
    if isinstance(x, jax.Array):
        return jax.nn.log_sigmoid(x)
    return np.minimum(x, 0) - np.log1p(np.exp(-np.abs(x)))  # several times quicker than SciPy's


def sigmoid(x: AnyArray) -> AnyArray:
    return jax.nn.sigmoid(x) if isinstance(x, jax.Array) else 1 / (1 + np.exp(np.minimum(-x, 700)))


def bounding_curvature(log_odds: jax.Array) -> jax.Array:
    """That of the quadratic which bounds the logarithm of a logistic curve from below."""
    size = jnp.maximum(jnp.abs(log_odds), _LEAST_LOG_ODDS)
    return jnp.tanh(size / 2) / (2 * size)


def log_pdf(t: AnyArray, df: AnyArray | None = None) -> AnyArray:
    """Of the standard normal distribution, or of Student's."""
    if df is None:
        return -0.5 * (t**2 + LOG_2PI)
    xp, special = modules(t, df)
    norm = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - 0.5 * xp.log(df * np.pi)
    return once(norm) - (df + 1) / 2 * xp.log1p(t**2 / df)


def log_cdf(t: AnyArray, df: AnyArray | None = None) -> tuple[AnyArray, AnyArray]:
    """log F(t) and its slope f / F, for the same distributions. It can be differentiated in one
    `df`."""
    xp, _ = modules(t, df)
    size = xp.where(t < 0, -t, t)
    ratio = _normal_ratio(size) if df is None else _student_ratio(size, df)
    log_tail = log_pdf(t, df) + xp.log(ratio)
    tail = xp.exp(log_tail)
    return xp.where(t < 0, log_tail, xp.log1p(-tail)), xp.where(t < 0, 1, tail / (1 - tail)) / ratio


def _normal_ratio(size: AnyArray) -> AnyArray:
    """P(Z > size) / f(size). JAX's erfcx is slower, and its second derivative fails under vmap."""
    if isinstance(size, jax.Array):
        return _interpolated(_normal_ratio(_PLACES) * (1 + _PLACES), size) / (1 + size)
    return np.sqrt(np.pi / 2) * scipy.special.erfcx(size / np.sqrt(2))


def _interpolated(values: AnyArray, size: AnyArray) -> AnyArray:
    """The polynomial through `values` at `_PLACES`."""
    powers = once(_TO_SERIES @ values) @ _TO_POWERS
    x, total = (size - _HALFWAY) / (size + _HALFWAY), 0.0
    for order in reversed(range(_TERMS)):
        total = total * x + powers[order]
    return total


def _student_ratio(size: AnyArray, df: AnyArray) -> AnyArray:
    """P(T > size) / f(size). SciPy's tail underflows, and JAX's has no derivative in df.

    With t = sqrt(df) sinh(s) the density of s is cosh(s)^-df, which a fixed rule integrates.
    """
    xp, _ = modules(size, df)
    start = xp.arcsinh(_PLACES / xp.sqrt(df))[:, None]
    length = xp.arccosh(xp.cosh(start) * xp.exp(_DEPTH / df)) - start
    step = length * (_NODES + 1) / 2
    falls = (xp.cosh(step) + xp.tanh(start) * xp.sinh(step)) ** -df
    ratios = xp.sqrt(df + _PLACES**2) * ((length * falls) @ _WEIGHTS / 2)
    smooth = _interpolated(ratios * (1 + _PLACES) / (df + _PLACES**2), size)
    return smooth * (df + size**2) / (1 + size)
