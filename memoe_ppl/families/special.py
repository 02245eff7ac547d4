"""Special functions for NumPy's arrays and JAX's alike, accurate far into the tails."""

import functools
from types import ModuleType

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from memoe_ppl.inference.array_types import AnyArray, namespace
from memoe_ppl.inference.integration.integrand import LOG_2PI

# A tail beyond a, over the density there, is a smooth function of (a - _HALFWAY) / (a + _HALFWAY).
# With so many terms, its Chebyshev series has 9 digits for any df from 1, and 14 for the normal.
_TERMS, _HALFWAY = 26, 3.0
_SINGLE_TERMS = 14  # for five digits
_NO_TAIL = -40.0  # a log; in single precision, products of smaller numbers are slow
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
LEAST_CHORD = 1e-3  # over a shorter one, a slope would lose digits
_LEAST_LOG_ODDS = 1e-3  # nearer to 0, a ratio with them loses digits
_DEPTH = 32.0  # a tail is integrated until its density has fallen by exp(-_DEPTH)


def modules(*arrays: AnyArray) -> tuple[ModuleType, ModuleType]:
    """NumPy and SciPy's special functions; or JAX's, if any of the arrays is."""
    return (np, scipy.special) if namespace(*arrays) is np else (jnp, jax.scipy.special)


def once(values: AnyArray) -> AnyArray:
    """Keep XLA from computing a row's `values` again for every node and expert."""
    return jax.lax.optimization_barrier(values) if isinstance(values, jax.Array) else values


def log_sigmoid(x: AnyArray) -> AnyArray:
    if isinstance(x, jax.Array):
        return jax.nn.log_sigmoid(x)
    return np.minimum(x, 0) - log1p(np.exp(-np.abs(x)))  # several times quicker than SciPy's


def log1p(x: AnyArray) -> AnyArray:
    """In single precision NumPy's takes seven times as long as this, for digits of no use."""
    return np.log(1 + x) if _is_single(x) else namespace(x).log1p(x)


def sigmoid(x: AnyArray) -> AnyArray:
    return jax.nn.sigmoid(x) if isinstance(x, jax.Array) else 1 / (1 + np.exp(np.minimum(-x, 700)))


def bounding_curvature(log_odds: AnyArray) -> AnyArray:
    """That of the quadratic which bounds the logarithm of a logistic curve from below."""
    xp = namespace(log_odds)
    size = xp.maximum(xp.abs(log_odds), _LEAST_LOG_ODDS)
    return xp.tanh(size / 2) / (2 * size)


def student_level(df: AnyArray) -> AnyArray:
    """The log density of Student's t at 0."""
    xp, special = modules(df)
    level = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - 0.5 * xp.log(df * np.pi)
    return float(level) if isinstance(df, float) else once(level)


def log_pdf(t: AnyArray, df: AnyArray | None = None) -> AnyArray:
    """Of the standard normal distribution, or of Student's."""
    if df is None:
        return -0.5 * (t**2 + LOG_2PI)
    return student_level(df) - (df + 1) / 2 * log1p(t**2 / df)


def log_cdf(t: AnyArray, df: AnyArray | None = None) -> tuple[AnyArray, AnyArray]:
    """log F(t) and its slope f / F, for the same distributions. It can be differentiated in one
    `df`."""
    xp, below = namespace(t, df), t < 0
    size = np.abs(t) if xp is np else xp.where(below, -t, t)  # whose slope at 0 is 1
    ratio = _normal_ratio(size) if df is None else _student_ratio(size, df)
    log_tail = log_pdf(t, df) + xp.log(ratio)
    tail = xp.exp(xp.maximum(log_tail, _NO_TAIL) if _is_single(t) else log_tail)
    return xp.where(below, log_tail, log1p(-tail)), xp.where(below, 1, tail / (1 - tail)) / ratio


def _is_single(values: AnyArray) -> bool:
    return isinstance(values, np.ndarray) and values.dtype == np.float32


def _normal_ratio(size: AnyArray) -> AnyArray:
    """P(Z > size) / f(size). JAX's erfcx is slower, and its second derivative fails under vmap."""
    if isinstance(size, jax.Array) or _is_single(size):
        return _interpolated(_NORMAL_SERIES, size) / (1 + size)
    return np.sqrt(np.pi / 2) * scipy.special.erfcx(size / np.sqrt(2))


def _interpolated(series: AnyArray, size: AnyArray) -> AnyArray:
    """The Chebyshev `series` at `size`."""
    terms = _SINGLE_TERMS if _is_single(size) else _TERMS
    powers = series[:terms] @ _TO_POWERS[:terms, :terms]
    powers = powers.tolist() if isinstance(powers, np.ndarray) else powers
    x = (size - _HALFWAY) / (size + _HALFWAY)
    total = powers[-1] * x
    for order in reversed(range(1, terms - 1)):
        total += powers[order]
        total *= x
    return total + powers[0]


def _student_ratio(size: AnyArray, df: AnyArray) -> AnyArray:
    """P(T > size) / f(size). SciPy's tail underflows, and JAX's has no derivative in df."""
    series = _known_series(df) if isinstance(df, float) else once(_student_series(df))
    return _interpolated(series, size) * (df + size**2) / (1 + size)


def _student_series(df: AnyArray) -> AnyArray:
    """With t = sqrt(df) sinh(s) the density of s is cosh(s)^-df, which a fixed rule integrates."""
    xp = namespace(df)
    start = xp.arcsinh(_PLACES / xp.sqrt(df))[:, None]
    length = xp.arccosh(xp.cosh(start) * xp.exp(_DEPTH / df)) - start
    step = length * (_NODES + 1) / 2
    falls = (xp.cosh(step) + xp.tanh(start) * xp.sinh(step)) ** -df
    ratios = xp.sqrt(df + _PLACES**2) * ((length * falls) @ _WEIGHTS / 2)
    return _TO_SERIES @ (ratios * (1 + _PLACES) / (df + _PLACES**2))


_known_series = functools.lru_cache(maxsize=1024)(_student_series)
_NORMAL_SERIES = _TO_SERIES @ (_normal_ratio(_PLACES) * (1 + _PLACES))
