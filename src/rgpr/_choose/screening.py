"""Choosing a column's scale, and spotting gross outliers, before there is any model.

Both compare each reading with the median of its neighbours.
"""

import itertools
import math
import re

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from rgpr._choose.scales import Scale
from rgpr._support.names import words

# These are round values, chosen by judgement, not fitted. A setting overrides the transform.
_NEIGHBOURS = 5
# These are matched against each word of a column's name.
_DIRECTION = re.compile(
    r"(?!nadir|[fs]w?dir|lwdir).*dirn?|.*(?:directions?|direcci[oó]n|dire[cç]+[aã]o|direzione)"
    r"|dir(?:avg|mean|max|deg|vent|viento|wind)|winddir.*|.*(?:richtung|richting|bearing|heading)"
    r"|.*azimuth?|wd|dd|ddvec|drct|mwd"
)
_OTHER_QUANTITY = re.compile(r"rad|.*radia.*|sw|lw|par|flux|wm|beam|temp.*|date|days?|doy")
# With this share of readings at exactly zero, the quantity comes and goes, as rain does.
_INTERMITTENT = 0.1
# A transform needs a long tail, and this much more log-likelihood for each reading.
_LEAST_SKEW, _LEAST_GAIN = 0.7, 0.03
# In multiples of the gap that one reading in twenty exceeds: twelve deviations, if Gaussian.
_OUTLIER = 6.0
_UNDERSHOOT = 0.2  # below zero, as a share of the typical reading, that noise can explain
# Negative readings are strays if there is one, or up to these shares of all or of the zeros.
_STRAYS, _STRAYS_AMONG_ZEROS = 0.01, 0.1
_STRONG_EFFECT = 5.0  # the factor by which covariates change the readings, from end to end


def in_space_and_time(
    time: Float[np.ndarray, " rows"], place: Float[np.ndarray, "rows axes"]
) -> Float[np.ndarray, "rows axes+1"]:
    """Points whose nearest are at the same time if times are shared, and else in space and time."""
    times, turn = np.unique(time, return_inverse=True)
    shared = len(time) >= 3 * len(times)
    when = 100.0 * turn if shared else (turn - turn.mean()) / (turn.std() or 1) / 2
    return np.column_stack([place / (math.hypot(*place.std(axis=0)) or 1), when])


def neighbours_of(
    time: Float[np.ndarray, " rows"], place: Float[np.ndarray, "rows axes"]
) -> Int[np.ndarray, "rows neighbours"]:
    """The rows of each reading's nearest."""
    points = in_space_and_time(time, place)
    count = min(_NEIGHBOURS + 1, len(points))
    found = np.reshape(KDTree(points).query(points, count)[1], (len(points), count))
    return found[:, min(1, count - 1) :]


def _gaps(values: np.ndarray, neighbours: np.ndarray) -> Float[np.ndarray, " rows"]:
    around = np.sort(values[neighbours], axis=1)
    known = np.sum(~np.isnan(around), axis=1, keepdims=True)
    middle = np.take_along_axis(around, np.hstack([(known - 1) // 2, known // 2]), axis=1)
    return np.nan_to_num(values - middle.mean(axis=1))


def gross_outliers(values: np.ndarray, neighbours: np.ndarray) -> Bool[np.ndarray, " rows"]:
    gaps = np.abs(_gaps(values, neighbours))
    nonzero = gaps[gaps > 0]
    if len(nonzero) < 10:
        return np.zeros(len(values), bool)
    return gaps > _OUTLIER * np.quantile(
        nonzero, 0.95 if len(nonzero) > 60 else 0.8, method="lower"
    )


def is_intermittent(values: Float[np.ndarray, " rows"]) -> bool:
    known = values[~np.isnan(values)]
    return bool(len(known) and known.min() >= 0 and np.mean(known == 0) >= _INTERMITTENT)


def stray_negatives(values: Float[np.ndarray, "rows outputs"]) -> Bool[np.ndarray, "rows outputs"]:
    """The negative readings of each column that has too few to be of a signed quantity."""
    negative, zeros, others = (
        np.sum(own, axis=0) for own in (values < 0, values == 0, values >= 0)
    )
    most = np.maximum(np.maximum(_STRAYS * others, _STRAYS_AMONG_ZEROS * zeros), others > 0)
    return (values < 0) & (negative <= most)


def names_a_direction(column: str) -> bool:
    """Whether a name is like "WindDir", and unlike "direct_radiation" or "sw_dir"."""
    parts = words(column)
    is_other = any(map(_OTHER_QUANTITY.fullmatch, parts)) or "w/m" in column.lower()
    return any(map(_DIRECTION.fullmatch, parts)) and not is_other


def choose_scale(
    column: str,
    values: Float[np.ndarray, " rows"],
    neighbours: Int[np.ndarray, "rows neighbours"],
    wanted: str,
    covariates: Float[np.ndarray, "rows covariates"] | None = None,
) -> Scale:
    known = values[~np.isnan(values)]
    floor = float(known[known > 0].min(initial=np.inf)) / 2
    scales = {name: Scale(name) for name in ("none", "sqrt", "direction")}
    scales["log"] = Scale("log", floor if np.isfinite(floor) else 1e-3)
    if wanted != "auto":
        return scales[wanted]
    if known.min() < 0:
        return scales["none"]
    if names_a_direction(column) and 180 < known.max() <= 360:
        return scales["direction"]
    if is_intermittent(values):
        return scales["sqrt"]
    screened = np.where(gross_outliers(values, neighbours), np.nan, values)
    spread = screened[~np.isnan(screened)] - np.nanmean(screened)
    if len(spread) < 30 or not np.mean(spread**3) > _LEAST_SKEW * np.mean(spread**2) ** 1.5:
        return scales["none"]

    def likelihood(name: str, power: float) -> float:
        """The Box–Cox log likelihood of each reading, with the neighbours' median as its fit."""
        gaps = _gaps(scales[name].forward(screened)[:, 0], neighbours) / (power or 1)
        slope = (power - 1) * np.nanmean(np.log(np.maximum(screened, floor)))
        return float(slope - np.log(np.mean(gaps**2) + 1e-300) / 2)

    may_log = known.min() > 0 and (
        covariates is None or _multiply(covariates, screened, neighbours)
    )
    # Each step away from the readings' own units has to earn its place.
    merits = {
        "none": likelihood("none", 1),
        "sqrt": likelihood("sqrt", 0.5) - _LEAST_GAIN,
        "log": likelihood("log", 0) - 2 * _LEAST_GAIN if may_log else -np.inf,
    }
    return scales[max(merits, key=merits.__getitem__)]


def _multiply(
    covariates: Float[np.ndarray, "rows covariates"],
    values: Float[np.ndarray, " rows"],
    neighbours: Int[np.ndarray, "rows neighbours"],
) -> bool:
    """May the covariates be taken to multiply these positive readings, as under a logarithm?

    A strong effect is then exponential, and overshoots badly if it is not so in truth. The
    likelihood hardly sees that, so the errors are compared in the readings' own units.
    """
    known = ~np.isnan(values)
    contrasts = covariates - covariates[neighbours].mean(axis=1)
    effects, errors = {}, {}
    for name, forward, inverse in (("log", np.log, np.exp), ("sqrt", np.sqrt, np.square)):
        y = forward(values)
        slopes = np.linalg.lstsq(contrasts[known], _gaps(y, neighbours)[known], rcond=None)[0]
        effects[name] = covariates @ slopes
        errors[name] = np.nanmean((inverse(y - _gaps(y - effects[name], neighbours)) - values) ** 2)
    return bool(np.ptp(effects["log"]) < np.log(_STRONG_EFFECT) or errors["log"] < errors["sqrt"])


def alike(
    scales: tuple[Scale, ...], values: Float[np.ndarray, "rows outputs"]
) -> tuple[Scale, ...]:
    """Let columns that are never negative meet on the square root, if their scales differ.

    Quantities that rise together do so in a straight line only on a common scale.
    """
    pairs = zip(scales, np.nanmin(values, axis=0), strict=True)
    bounded = [scale.name != "direction" and least >= 0 for scale, least in pairs]
    if len({scale.name for scale in itertools.compress(scales, bounded)}) < 2:
        return scales
    return tuple(Scale("sqrt") if own else s for s, own in zip(scales, bounded, strict=True))


def well_below_zero(
    values: Float[np.ndarray, "rows *outputs"], level: Float[np.ndarray, "*outputs"]
) -> Bool[np.ndarray, "rows *outputs"]:
    """Which readings are too negative to be a sensor's undershoot, beside this usual level."""
    return values < -_UNDERSHOOT * np.abs(level)


def too_negative(values: Float[np.ndarray, "rows outputs"]) -> Bool[np.ndarray, " rows"]:
    """The rows that a square root or a logarithm cannot take."""
    typical = np.nansum(np.abs(values), axis=0) / len(values)
    return np.any(well_below_zero(values, typical), axis=1)
