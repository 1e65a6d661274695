"""What may be asked of an estimate beyond its mean: chances, quantiles and joint draws."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from rgpr._choose.scales import NORMAL_95, Scale, Values
from rgpr._support.checks import whole_number

MAX_DRAWS = 10_000
_FURTHEST, _HALVINGS = 9.0, 40  # in standard deviations, and of a search between those


class Questions(NamedTuple):
    """The levels whose chance of being exceeded is wanted, the quantiles, and how many draws."""

    levels: tuple[float, ...] = ()
    quantiles: tuple[float, ...] = ()
    draws: int = 0
    seed: int = 0

    @classmethod
    def of(cls, given: Mapping[str, Any], option: Callable[[str], str] = str) -> "Questions":
        levels, quantiles = (_numbers(given.get(k, ()), option(k)) for k in ("exceed", "quantile"))
        if outside := [p for p in quantiles if not 0 < p < 1]:
            raise ValueError(f"{option('quantile')} must be between 0 and 1, got {outside[0]:g}")
        draws = whole_number(option("draws"), given["draws"]) if "draws" in given else 0
        if draws > MAX_DRAWS:
            raise ValueError(f"{option('draws')} is limited to {MAX_DRAWS:,}, got {draws:,}")
        return cls(levels, quantiles, draws, whole_number(option("seed"), given.get("seed", 0), 0))

    @property
    def meanings(self) -> dict[str, str]:
        """The name of each answer, and its meaning with a gap for what it is of."""
        chances = {
            f"exceed_{x}": f"chance that {{}} is above {x}" for x in map(_plain, self.levels)
        }
        return chances | {f"q{p}": f"{p} quantile of {{}}" for p in map(_plain, self.quantiles)}

    def answers(
        self, scales: Sequence[Scale], values: Values
    ) -> dict[str, Float[np.ndarray, "points outputs"]]:
        """Those for a new reading. A direction has no order, and so none."""

        def asked(question: Callable[..., np.ndarray], number: float) -> np.ndarray:
            found = np.full(values.mean.shape, np.nan)
            for i, scale in enumerate(scales):
                if scale.name != "direction":
                    found[:, i] = question(scale, values.column(i), number)
            return found

        found = [asked(_exceedance, level) for level in self.levels]
        found += [asked(_quantile, scipy.special.ndtri(p)) for p in self.quantiles]
        return dict(zip(self.meanings, found, strict=True))


def bounds_of(
    given: Mapping[str, Any], readings: np.ndarray, option: Callable[[str], str]
) -> tuple[float | None, float | None]:
    """The options `min` and `max`, if most of the readings keep to them."""
    ends = [_numbers(given[k], option(k))[0] if k in given else None for k in ("min", "max")]
    lowest, highest = Scale(lowest=ends[0], highest=ends[1]).range
    if lowest >= highest:
        raise ValueError(f"{option('min')} must be below {option('max')}")
    outside = np.sum((readings < lowest) | (readings > highest), axis=0)
    if np.any(2 * outside > np.sum(~np.isnan(readings), axis=0)):
        names = " and ".join(option(key) for key in ("min", "max") if key in given)
        raise ValueError(f"most readings of a value lie beyond {names}: check the units")
    return ends[0], ends[1]


def field_draws(
    scale: Scale, values: Values, errors: Float[np.ndarray, "draws points"]
) -> Float[np.ndarray, "draws points"]:
    """Draws in the readings' units, from standard normal `errors`.

    The field is the mean of the readings that might be made at a place, so draws average to `mean`.
    """
    if scale.name == "direction":
        return (values.mean + values.sd * errors) % 360
    noise = np.maximum(values.spread**2 - values.field_spread**2, 0)
    plain = scale.of_normal(values.centre, values.field_spread**2, values.spread**2)
    # These differ from zero only near an extreme reading.
    rise, wider = values.mean - plain.mean, values.sd - plain.sd
    found = np.empty(errors.shape)
    for own, error in zip(found, errors, strict=True):
        mean, _ = scale.moments(values.centre + values.field_spread * error, noise)
        own[:] = scale.possible(mean + rise + wider * error)
    return found


def _numbers(given: Any, name: str) -> tuple[float, ...]:
    try:
        numbers = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        raise ValueError(f"{name} takes numbers, got {given!r}") from None
    if numbers.ndim > 1 or not np.isfinite(numbers).all():
        raise ValueError(f"{name} takes finite numbers, got {given!r}")
    return tuple(dict.fromkeys((numbers + 0.0).tolist()))


def _plain(number: float) -> str:
    return repr(number).removesuffix(".0")


def _room(scale: Scale, values: Values) -> Float[np.ndarray, "3 points"]:
    """What extreme readings nearby have added to the interval's ends and to the median."""
    z = NORMAL_95 * np.array([[-1], [0], [1]])
    plain = scale.inverse(values.centre + values.spread * z)
    room = np.stack([values.lower, values.median, values.upper]) - plain
    return np.where(np.abs(room) > 1e-9 * (np.abs(plain) + values.sd_reading), room, 0)


def _quantile(scale: Scale, values: Values, z: Any) -> Float[np.ndarray, " points"]:
    """The quantile that lies `z` standard deviations out on the model's scale."""
    below, rise, above = _room(scale, values)
    room = rise + np.abs(z) / NORMAL_95 * (np.where(z < 0, below, above) - rise)
    return scale.possible(scale.inverse(values.centre + values.spread * z) + room)


def _exceedance(scale: Scale, values: Values, level: float) -> Float[np.ndarray, " points"]:
    lowest, highest = scale.range
    if not lowest <= level < highest:
        return np.where(np.isnan(values.mean), np.nan, float(level < lowest))
    edge = scale.image(level)
    z = (edge - values.centre) / np.maximum(values.spread, math.ulp(0) ** 0.5)
    if (near := _room(scale, values).any(axis=0)).any():
        own, found = Values(*(part[near] for part in values)), np.zeros(near.sum())
        for step in _FURTHEST / 2 ** np.arange(1, _HALVINGS):
            found += np.where(_quantile(scale, own, found) > level, -step, step)
        z[near] = found
    return scipy.special.ndtr(-z)
