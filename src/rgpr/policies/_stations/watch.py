"""Telling a rough day from a wild reading, a broken station and a change of the whole field."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import erfinv
from jaxtyping import Array, Bool, Float, Int

from rgpr._network.filtering import Innovation, Solution
from rgpr._support.linalg import cholesky, half_log_determinant, identity_outside, solve_lower
from rgpr._support.tracing import select, take, when
from rgpr.policies._stations.table import Table, settled, table_of

# A station's doubt sums its deviations, as shares of the outlier limit, less this allowance. A
# reading is set aside if its share and the doubt together exceed 1.
_ALLOWANCE, _LARGEST_SHARE = 0.35, 0.85
# Three wild readings in a row make a suspect, and about four good ones clear it.
_DOUBTED, _SUSPECT, _MOST_DOUBT = 0.45, 1.3, 1.5
_NEWCOMER = 10  # Until a station has given this many readings, its offset is still being learnt.
_TRUST, _REMEMBERED = 10.0, 200.0  # the rounds that the first guesses are worth, and the memory
_FIRST_SPREAD = 0.4  # of the log roughness of a day, beyond chance
_CROWD_SHARE, _LEAST_CROWD = 0.15, 3
_MEDIAN_DEVIATION = 0.6745


class Record(eqx.Module):
    """`level` and `spread` are the mean and variance of a round's log roughness."""

    doubt: Float[Array, " capacity"]
    visits: Float[Array, " capacity"]
    suspect: Bool[Array, " capacity"]
    rounds: Float[Array, ""]
    level: Float[Array, ""]
    spread: Float[Array, ""]
    kurtosis: Float[Array, ""]


def no_record(capacity: int, dtype: Any) -> Record:
    zeros, zero = jnp.zeros(capacity, dtype), jnp.zeros((), dtype)
    return Record(zeros, zeros, zeros > 0, zero, zero, zero + _FIRST_SPREAD**2, zero + 3)


class Monitor(eqx.Module):
    """What `Stations` made of a batch.

    Attributes:
        statistic: How much rougher the batch was than usual, in standard deviations.
        threshold: The statistic above which the alarm is raised. A crowd of stations that go wrong
            together raises it too.
        weight_kept: 0 if the past was forgotten, as the whole field had changed, and else 1.
        set_aside: The rows that were left out.
        suspect: The stations that keep being wrong, in the order of the network's `places`.
    """

    statistic: Float[Array, ""]
    threshold: Float[Array, ""]
    weight_kept: Float[Array, ""]
    set_aside: Bool[Array, " k"]
    suspect: Bool[Array, " capacity"]


class Verdict(NamedTuple):
    alarm: Bool[Array, ""]
    monitor: Monitor
    record: Record


def inspect(
    innovation: Innovation,
    solution: Solution,
    slot: Int[Array, " k"],
    stations: Int[Array, ""],
    record: Record,
    rate: Float[Array, ""],
    outlier: Float[Array, ""],
) -> Verdict:
    live, dtype = innovation.live, rate.dtype
    movable = solution.left_out(jnp.diagonal(innovation.covariance))[2]
    doubt, usual = record.doubt[slot], jnp.exp(record.level)
    doubted = movable & (doubt > _DOUBTED)
    table = settled(table_of(solution), jnp.full(len(live), -1, dtype), doubted)
    trusted = movable & table.used
    roughness = _roughness(table.deviations, trusted, usual)
    # Heavy tails raise the limit, so that real weather is not set aside.
    limit = outlier * (jnp.maximum(record.kurtosis, 3) / 3) ** 0.25
    limits = limit * jnp.sqrt(jnp.stack([roughness, usual]))
    both = jax.vmap(lambda limit: settled(table, limit * (1 - doubt), movable))(limits)
    rough, broken = take(both, 0), take(both, 1)

    count = jnp.sum(rough.used, dtype=dtype)
    level = jnp.log(jnp.maximum(rough.squares, 1e-6) / jnp.maximum(count, 1))
    chance = 2 / jnp.maximum(count, 1)
    statistic = (level - record.level) / jnp.sqrt(record.spread + chance)
    statistic = jnp.where(innovation.past.trend.determined & (count > 0), statistic, 0)
    normal = 2**0.5 * erfinv(1 - 2 * jnp.maximum(rate, jnp.finfo(dtype).eps))
    threshold = normal + (normal**3 + normal) / (4 * (record.rounds + _TRUST))  # Student's
    crowd = jnp.maximum(_CROWD_SHARE * stations.astype(dtype), _LEAST_CROWD)
    alarm = (statistic > threshold) | (jnp.sum(trusted & ~rough.used, dtype=dtype) >= crowd)
    alarm &= innovation.past.trend.determined

    def explanation() -> Int[Array, ""]:
        costs = [_cost(each, trusted, usual) for each in (rough, broken)]
        return jnp.argmin(jnp.stack([*costs, _cost_afresh(innovation, live & ~doubted, usual)]))

    choice = when(alarm, explanation, jnp.zeros((), int))
    table, limit = select(choice == 1, (broken, limits[1]), (rough, limits[0]))
    share = jnp.where(movable, jnp.minimum(table.deviations / limit, _LARGEST_SHARE), 0)
    after = _with_doubts(record, slot, share, movable, table.used)
    # When most stations disagree with the past, it is the past that is wrong.
    outvoted = 2 * jnp.sum(after.doubt > _DOUBTED, dtype=jnp.int32) > jnp.maximum(stations, 2)
    forget = (choice == 2) | outvoted

    told = innovation.past.trend.determined & (count > 0) & ~alarm
    squares = jnp.where(movable & table.used, table.deviations**2, 0)
    after = select(told, _with_round(after, level, chance, squares, count), after)
    cleared = jax.tree.map(jnp.zeros_like, (record.doubt, record.visits, record.suspect))
    cleared = eqx.tree_at(lambda r: (r.doubt, r.visits, r.suspect), record, cleared)
    after = select(forget, cleared, after)
    set_aside = live & jnp.where(forget, doubted & ~outvoted, ~table.used)
    monitor = Monitor(statistic, threshold, 1 - forget.astype(dtype), set_aside, after.suspect)
    return Verdict(alarm | forget, monitor, after)


def _roughness(deviations: Array, among: Bool[Array, " k"], usual: Array) -> Float[Array, ""]:
    """The batch's variance over the model's, which a few wild rows hardly move."""
    count = jnp.sum(among, dtype=jnp.int32)
    middle = jnp.sort(jnp.where(among, deviations, jnp.inf))[jnp.maximum(count - 1, 0) // 2]
    return jnp.where(count > 4, jnp.maximum((middle / _MEDIAN_DEVIATION) ** 2, usual), usual)


def _deviance(squares: Array, volume: Array, count: Array, usual: Array) -> Float[Array, ""]:
    scale = jnp.maximum(squares / jnp.maximum(count, 1), usual)
    return volume + count * jnp.log(scale) + squares / scale


def _cost(table: Table, trusted: Bool[Array, " k"], usual: Array) -> Float[Array, ""]:
    """The deviance of the used rows, and of the rest as noise that had to be picked out."""
    out, dtype = trusted & ~table.used, usual.dtype
    used, lost = jnp.sum(table.used, dtype=dtype), jnp.sum(out, dtype=dtype)
    variance = jnp.sum(table.errors**2, where=out) / jnp.maximum(lost, 1)
    share = lost / jnp.maximum(lost + used, 1)
    picking = -2 * (lost * jnp.log(share) + used * jnp.log1p(-share))
    cost = jnp.where(lost > 0, lost * (jnp.log(variance) + 1) + picking, 0)
    cost += _deviance(table.squares, table.volume, used, usual)
    return jnp.where((lost < used) & jnp.isfinite(cost), cost, jnp.inf)


def _cost_afresh(innovation: Innovation, used: Bool[Array, " k"], usual: Array) -> Float[Array, ""]:
    """The deviance of a new field, about a new level."""
    residual = jnp.where(used, innovation.past.trend.detrend(innovation.columns), 0)
    count = jnp.sum(used, dtype=usual.dtype)
    level = jnp.sum(residual) / jnp.maximum(count, 1)
    lower = cholesky(identity_outside(innovation.prior, used))
    centred = jnp.where(used[:, None], jnp.stack([residual - level, jnp.ones_like(residual)], 1), 0)
    squares, precision = jnp.sum(solve_lower(lower, centred) ** 2, axis=0)
    volume = 2 * half_log_determinant(lower) + jnp.log1p(level**2 * precision)
    return _deviance(squares + 1, volume, count, usual)


def _with_doubts(record: Record, slot: Array, share: Array, judged: Array, used: Array) -> Record:
    pardoned = used & (record.visits[slot] < _NEWCOMER)
    step = jnp.where(judged, share - _ALLOWANCE, 0)
    step = jnp.where(pardoned, jnp.minimum(step, 0), step)
    doubt = jnp.clip(record.doubt.at[slot].add(step), 0, _MOST_DOUBT)
    visits = record.visits.at[slot].add((judged & used).astype(step.dtype))
    suspect = (doubt > _SUSPECT) | (record.suspect & (doubt > _DOUBTED))
    return eqx.tree_at(lambda r: (r.doubt, r.visits, r.suspect), record, (doubt, visits, suspect))


def _with_round(
    record: Record, level: Array, chance: Array, squares: Array, count: Array
) -> Record:
    weight = record.spread / (record.spread + chance)  # A small batch says little of the day.
    rounds = jnp.minimum(record.rounds + weight, _REMEMBERED)
    step, surprise = weight / (rounds + _TRUST), level - record.level
    spread = record.spread + step * (surprise**2 - chance - record.spread)
    kurtosis = (count + 2) * jnp.sum(squares**2) / jnp.maximum(jnp.sum(squares) ** 2, 1e-12)
    return Record(
        *(record.doubt, record.visits, record.suspect),
        rounds=rounds,
        level=record.level + step * (surprise + chance / 2),
        spread=jnp.maximum(spread, 0.01),
        kurtosis=record.kurtosis + step * (kurtosis - record.kurtosis),
    )
