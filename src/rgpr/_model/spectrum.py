"""Draws from a model's prior, as sums of waves that can be worked out at any place and time.

By Bochner's theorem a stationary covariance is the mean of cosines whose frequencies follow its
spectral density (Rahimi and Recht, 2007). What readings leave unknown lies in that density's tail,
so the tail is sampled more densely, and weighted down.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Float
from scipy.stats import qmc

from rgpr import kernels
from rgpr._model.covariance import Term, terms
from rgpr._model.geometry import geometry_of
from rgpr._model.model import Model

_WAVES = 2048  # for each scale of the model, which gives correlations to about 0.02
_TAIL_POWER = 4  # A uniform number to this power is the share of the variance beyond a frequency.
# White noise has waves so short that this many span the size of a coordinate or a time.
_WHITE = 1e10
_POINTS_AT_ONCE = 512


class _Waves(NamedTuple):
    """Frequencies are in cycles, of the embedded place and then of time."""

    frequency: Float[np.ndarray, "waves axes+1"]
    weights: Float[np.ndarray, "2*waves draws"]  # of the cosines, and then of the sines

    def at(self, where: Float[np.ndarray, "points axes+1"]) -> Float[np.ndarray, "points draws"]:
        found = np.empty((len(where), self.weights.shape[1]))
        for first in range(0, len(where), _POINTS_AT_ONCE):
            rows = slice(first, first + _POINTS_AT_ONCE)
            turns = where[rows] @ self.frequency.T
            # Without its whole turns a phase needs few digits, and float32 is far quicker.
            phase = np.float32(2 * math.pi) * (turns - np.rint(turns)).astype(np.float32)
            found[rows] = np.cos(phase) @ self.weights[:_WAVES]
            found[rows] += np.sin(phase) @ self.weights[_WAVES:]
        return found


class PriorDraws:
    """So many draws of a model's field, without its mean or trend, and of unit noise.

    `size` is the magnitude of the embedded coordinates and of the times. The same `seed` gives
    the same draws.
    """

    def __init__(self, model: Model, dim: int, count: int, seed: Any, size: tuple[float, float]):
        self.model, self.count, self._geometry = model, count, geometry_of(model, dim)
        self._random = np.random.default_rng(seed)
        axes = 3 if self._geometry.on_globe else self._geometry.axes
        self._white = _WHITE / np.repeat(size, [axes, 1])
        evenly = np.full(_WAVES, 1 / _WAVES)
        self._noise = self._waves(self._white_frequencies(), evenly, max(model._outputs, 1))
        self._parts: list[tuple[Term, np.ndarray, _Waves]] = []
        kernel = None
        for term in terms(jax.device_get(model)):
            kernel = term.kernel if term.share is None else kernel
            loadings = np.eye(max(model._outputs, 1)) if term.loadings is None else term.loadings
            for frequency, variance, uniform in self._spectra(kernel, np.eye(axes)):
                # A decay in time has Cauchy's spectrum, which a cycle moves along.
                in_time = float(term.rate or 0) * np.tan(math.pi * (uniform - 0.5)) / (2 * math.pi)
                in_time += 0 if term.period is None else 1 / term.period
                variance = variance * (1 if term.share is None else float(term.share))
                frequency = np.column_stack([frequency, in_time])
                waves = self._waves(frequency, variance, loadings.shape[1])
                self._parts.append((term, np.asarray(loadings), waves))

    def field(self, x: Float[np.ndarray, "n dim"], time: Any) -> Float[np.ndarray, "n count"]:
        found = np.zeros((len(x), self.count))
        for term, loadings, waves in self._parts:
            own = self._mixed(waves, loadings, x, time)
            found += (
                own * np.asarray(term.regressor(self.model, x))[:, None] if term.slopes else own
            )
        return found

    def noise(self, x: Float[np.ndarray, "n dim"], time: Any) -> Float[np.ndarray, "n count"]:
        return self._mixed(self._noise, np.eye(max(self.model._outputs, 1)), x, time)

    def _mixed(self, waves: _Waves, loadings: np.ndarray, x: np.ndarray, time: Any) -> np.ndarray:
        """Each point's own output, of the independent fields that the waves make."""
        where = np.column_stack([self._geometry.embed(x), np.broadcast_to(time, len(x))])
        output = x[:, -1].astype(int) if self.model._outputs else np.zeros(len(x), int)
        fields = waves.at(where).reshape(len(x), -1, self.count)
        return np.einsum("nf,nfc->nc", loadings[output], fields)

    def _waves(self, frequency: np.ndarray, variance: np.ndarray, fields: int) -> _Waves:
        weights = self._random.standard_normal((2 * _WAVES, fields * self.count), np.float32)
        return _Waves(frequency, weights * np.tile(np.sqrt(variance, dtype="f4"), 2)[:, None])

    def _white_frequencies(self) -> Float[np.ndarray, "waves axes+1"]:
        return self._white * self._random.standard_normal((_WAVES, len(self._white)))

    def _spectra(self, kernel: Any, moved: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Each scale's frequencies in space, their variances, and a uniform number for each.

        The kernel is given points that the matrix `moved` has been applied to.
        """
        if isinstance(kernel, kernels.Sum):
            for side in (kernel.left, kernel.right):
                yield from self._spectra(side, moved)
        elif isinstance(kernel, kernels.LonLat):
            yield from self._spectra(kernel.kernel, moved)
        elif isinstance(kernel, kernels.Stretched):
            columns = [kernel._moved(column) for column in moved.T]
            yield from self._spectra(kernel.kernel, np.column_stack(columns))
        else:
            # SciPy has renamed the argument that scrambles these, so they are shifted instead.
            uniform = qmc.Sobol(len(moved) + 2, scramble=False).random(_WAVES)
            uniform = ((uniform + self._random.random(len(moved) + 2)) % 1).clip(1e-9)
            if isinstance(kernel, kernels.Nugget | kernels.Constant):
                frequency = self._white_frequencies()[:, :-1] * isinstance(kernel, kernels.Nugget)
                share = np.ones(_WAVES)
            else:
                frequency, share = _radial_frequencies(kernel, uniform[:, 1:])
                frequency = frequency / (2 * math.pi * np.asarray(kernel.lengthscale)) @ moved
            yield frequency, float(kernel.variance) * share / share.sum(), uniform[:, 0]


def _radial_frequencies(
    kernel: Any, uniform: Float[np.ndarray, "waves axes+1"]
) -> tuple[Float[np.ndarray, "waves axes"], Float[np.ndarray, " waves"]]:
    """Angular frequencies for a lengthscale of one, and their importance weights."""
    direction = scipy.special.ndtri(uniform[:, 1:])
    axes, beyond = direction.shape[1], np.maximum(uniform[:, 0] ** _TAIL_POWER, 1e-14)
    if isinstance(kernel, kernels.SquaredExponential):
        squared = scipy.special.chdtri(axes, beyond)
    else:  # A Matérn kernel's spectrum is Student's t, with twice its smoothness for freedom.
        freedom = float(kernel._shape.scale)
        squared = axes / scipy.special.fdtri(freedom, axes, beyond)
    length = np.sqrt(squared / np.sum(direction**2, axis=1))
    return direction * length[:, None], uniform[:, 0] ** (_TAIL_POWER - 1)
