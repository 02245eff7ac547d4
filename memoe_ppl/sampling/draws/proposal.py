"""A mixture of Student's t distributions that is fitted to weighted points.

It works in coordinates where the normal approximation is the standard normal, and it leaves that
distribution only as far as the points give evidence. Several components follow a skew or a
shoulder.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from memoe_ppl.inference.floors import TINY
from memoe_ppl.inference.standard_columns import combine, softmax

_HEAVY_DF = 5.0  # of the component that guards the tails, and so keeps the ratios bounded
_FEWEST_DF, _DF_A_DIMENSION = 12.0, 2.5  # of the others; the tails then cost a fixed efficiency
_MOST_COMPONENTS = 7
_SMALLEST_SHARE = 0.01  # of a component that is kept
_EM_SWEEPS = 10
_IDLE = 1e-3  # the weight of the lightest points, which are often most of them, and not fitted
_COPY_SHARE, _COPY_DISTANCE, _COPY_WIDTH = 0.25, 1.6, 1.15  # against the original's


class StudentMixture(NamedTuple):
    shares: np.ndarray  # [C]
    means: np.ndarray  # [C, P]
    roots: np.ndarray  # [C, P, P] lower Cholesky factors of the scale matrices
    df: np.ndarray  # [C]

    @classmethod
    def around(cls, mean: np.ndarray, root: np.ndarray) -> "StudentMixture":
        df = np.array([max(_FEWEST_DF, _DF_A_DIMENSION * len(mean))])
        return cls(np.ones(1), mean[None], root[None], df)

    def guarded(self, share: float, widening: float) -> "StudentMixture":
        """With tails beyond the points that it was fitted to, which seldom reach far enough.

        Each component gets a copy further out. And `share` goes to one with heavy tails that is
        `widening` times as wide as the whole.
        """
        mean = self.shares @ self.means
        gaps = self.means - mean
        within = np.tensordot(self.shares, self.roots @ self.roots.mT, 1)
        root = widening * np.linalg.cholesky(within + (gaps.T * self.shares) @ gaps)
        shares = (1 - share) * np.outer([1 - _COPY_SHARE, _COPY_SHARE], self.shares)
        return StudentMixture(
            np.append(shares, share),
            np.vstack([self.means, mean + _COPY_DISTANCE * gaps, mean]),
            np.concatenate([self.roots, _COPY_WIDTH * self.roots, root[None]]),
            np.concatenate([self.df, self.df, [_HEAVY_DF]]),
        )

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A power of 2 of points. They are scrambled Sobol points, which spread more evenly."""
        sobol = scipy.stats.qmc.Sobol(self.means.shape[1] + 2, seed=rng)
        uniform = sobol.random(count) + 0.5 / 2**sobol.bits  # never 0
        component = np.searchsorted(np.cumsum(self.shares)[:-1], uniform[:, 0])
        df = self.df[component]
        points = scipy.special.ndtri(uniform[:, 2:])
        points *= np.sqrt(df / scipy.special.chdtri(df, uniform[:, 1]))[:, None]
        for c, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            points[component == c] = mean + points[component == c] @ root.T
        return points

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return softmax(self._log_terms(points), 0)[1]

    def fitted(self, points: np.ndarray, weights: np.ndarray) -> "StudentMixture":
        """By EM from this mixture and a few new components. The weights sum to 1."""
        order = np.argsort(weights)
        kept = order[weights[order].cumsum() > _IDLE]
        mixture, points, weights = self, points[kept], weights[kept]
        if len(self.shares) + 2 <= _MOST_COMPONENTS:
            mixture = self._reaching(points, weights)
        points = np.asfortranarray(points, np.float32)  # a proposal needs no more digits
        for _ in range(_EM_SWEEPS):
            mixture = mixture._sweep(points, weights)
        return mixture

    def _reaching(self, points: np.ndarray, weights: np.ndarray) -> "StudentMixture":
        """With a new component at each end of the axis along which the heaviest points lie.

        A single heavy point would be a poor start: in most directions it is far out by chance.
        """
        main, heavy = self.shares.argmax(), np.argsort(-weights)[: 4 * points.shape[1] + 20]
        white = (points[heavy] - self.means[main]) @ np.linalg.inv(self.roots[main]).T
        sizes, axes = np.linalg.eigh((white.T * weights[heavy]) @ white / weights[heavy].sum())
        step = self.roots[main] @ axes[:, -1] * np.sqrt(sizes[-1])
        like = np.append(np.arange(len(self.shares)), [main, main])
        means = np.vstack([self.means, self.means[main] + step, self.means[main] - step])
        return StudentMixture(
            np.append(self.shares, [0.1, 0.1]), means, self.roots[like], self.df[like]
        )

    def _log_terms(self, points: np.ndarray) -> np.ndarray:
        """[C, n], in the precision of the points."""
        size, (shares, means, roots, df) = points.shape[1], self
        inverses = np.linalg.inv(roots)
        white = combine(inverses, points.T)
        white -= (inverses @ means[..., None]).astype(white.dtype)
        level = scipy.special.gammaln((df + size) / 2) - scipy.special.gammaln(df / 2)
        level += np.log(shares) - np.log(np.einsum("caa->ca", roots)).sum(1)
        level -= size / 2 * np.log(df * np.pi)
        level, df = (part.astype(white.dtype)[:, None] for part in (level, df))
        return level - (df + size) / 2 * np.log(1 + np.einsum("can,can->cn", white, white) / df)

    def _sweep(self, points: np.ndarray, weights: np.ndarray) -> "StudentMixture":
        parts = softmax(self._log_terms(points), 0)[0] * weights
        kept = parts.sum(1) > _SMALLEST_SHARE
        parts = parts[kept]
        counts = np.array([effective(part) for part in parts])
        shares = parts.sum(1) / parts.sum()
        parts /= parts.sum(1, keepdims=True)
        means = combine(parts, points)
        gaps = (points.T - means[..., None]) * np.sqrt(parts.astype(points.dtype))[:, None]
        means, spreads = means.astype(float), (gaps @ gaps.mT).astype(float)
        pooled, count = np.tensordot(shares, spreads, 1)[None], np.array([effective(weights)])
        (common,) = _roots_near(np.eye(points.shape[1]), pooled, count)
        noise = np.einsum("caa->c", spreads) / counts  # James and Stein's shrinking of the means
        means *= np.maximum(1 - noise / ((means**2).sum(1) + TINY), 0)[:, None]
        return StudentMixture(shares, means, _roots_near(common, spreads, counts), self.df[kept])


def effective(weights: np.ndarray) -> float:
    """The number of equally weighted points that would be as good."""
    return float(weights.sum() ** 2 / (weights @ weights))


def _roots_near(reference: np.ndarray, covariances: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Roots of the `covariances` of `counts` points, less what chance may set them off `reference`.

    By chance alone the logs of the relative eigenvalues spread over 2 sqrt(P / count) either way.
    """
    size, inverse, count = len(reference), np.linalg.inv(reference), counts[:, None]
    trust = count / (count + size)
    values, axes = np.linalg.eigh(inverse @ covariances @ inverse.T)
    logs = np.log(trust * np.maximum(values, 0) + 1 - trust)
    level = np.log(trust * values.mean(1, keepdims=True) + 1 - trust)
    chance = 4 * size * trust**2 / count
    logs = level + np.sign(logs - level) * np.sqrt(np.maximum((logs - level) ** 2 - chance, 0))
    return reference @ np.linalg.cholesky((axes * np.exp(logs)[:, None]) @ axes.mT)
