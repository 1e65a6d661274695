"""How well `Adaptive` recovers from shifts, how often it errs, and how soon it notices.

Nothing here is timed: see `stepping.py` for its cost.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from harness import print_table

import rgpr
from rgpr import kernels, policies, scenarios

jax.config.update("jax_enable_x64", True)

WINDOW, SCORED_STEPS = 90, 16


def over_seeds(seeds, function, *settings):
    keys = jax.random.split(jax.random.key(2022), seeds)
    return jax.tree.map(np.asarray, function(keys, *settings))


def for_each_key(function):
    """Compile once for each static form, and loop over keys inside."""

    @functools.partial(jax.jit, static_argnames="form")
    def mapped(keys, form, *settings):
        return jax.lax.map(lambda key: function(key, form, *settings), keys)

    return mapped


def shift_step(k):
    return max(25, 250 // k)


def run(scenario, policy, stream=None, model=None):
    stream = scenario.stream if stream is None else stream
    model = scenario.model if model is None else model
    return rgpr.simulate(model, stream, targets=scenario.targets, policy=policy, route="steps")


def map_error(scenario, result):
    return jnp.sqrt(jnp.mean((result.mean - scenario.truth) ** 2, axis=1))


def either_field(key, random, *args, **options):
    """`random` is traced, so one compilation serves both kinds of field."""
    pair = (scenarios.regime_shift(key, *args, **options, random_fields=r) for r in (True, False))
    return jax.tree.map(lambda a, b: jnp.where(random, a, b), *pair)


@for_each_key
def recovery(key, k, random, fraction):
    shift = shift_step(k)
    scenario = either_field(
        key, random, shift + SCORED_STEPS, k, shift_step=shift, fraction=fraction
    )
    x, y = scenario.stream.x, scenario.stream.y
    told = rgpr.Batch(x, jnp.where(jnp.arange(len(y))[:, None] < shift, jnp.nan, y))
    results = [
        run(scenario, policies.Adaptive(WINDOW)),
        run(scenario, policies.Fixed(WINDOW), told),
        run(scenario, policies.Fixed(WINDOW)),
        run(scenario, policies.Misfit(50, WINDOW)),
    ]
    return jnp.stack([map_error(scenario, result)[shift:].sum() for result in results])


@for_each_key
def outliers(key, k, random):
    key, where, size, sign = jax.random.split(key, 4)
    scenario = either_field(key, random, 2000 // k, k, fraction=0.0)
    x, y = scenario.stream.x, scenario.stream.y
    wild = jax.random.uniform(where, y.shape) < 0.01
    offset = jax.random.uniform(size, y.shape, minval=0.5, maxval=2)
    dirty = rgpr.Batch(x, y + wild * offset * jax.random.rademacher(sign, y.shape))
    clean = run(scenario, policies.Fixed(WINDOW))
    plain = run(scenario, policies.Fixed(WINDOW), dirty)
    robust = run(scenario, policies.Adaptive(WINDOW), dirty)
    steady = slice(shift_step(k), None)
    errors = [map_error(scenario, result)[steady].mean() for result in (robust, plain, clean)]
    caught = jnp.sum((robust.monitor.set_aside & wild)[steady])
    return jnp.stack([*errors, caught, wild[steady].sum(), robust.alarm[steady].sum()])


@for_each_key
def false_alarms(key, k, rate, misstatement):
    """Steady, then a complete shift, with the noise stated as `misstatement` times the truth."""
    steps = 20_000 // max(k, 4)
    scenario = scenarios.regime_shift(key, steps + 10, k, shift_step=steps, random_fields=True)
    model = rgpr.Model(scenario.model.kernel, misstatement * scenario.model.noise_variance)
    policy = policies.Adaptive(WINDOW, rate)
    result = rgpr.simulate(model, scenario.stream, policy=policy, save=["alarm", "monitor"])
    found = result.monitor.noise_scale[steps - 1]
    return jnp.stack([result.alarm[:steps].mean(), found, result.alarm[steps:].any()])


@for_each_key
def delay(key, k, local, fraction, ramp_steps):
    shift = 4 * shift_step(k)
    options = {"shift_step": shift, "fraction": fraction, "ramp_steps": ramp_steps}
    pair = (
        scenarios.regime_shift(key, shift + 100, k, radius=radius, random_fields=True, **options)
        for radius in (0.08, None)
    )
    scenario = jax.tree.map(lambda a, b: jnp.where(local, a, b), *pair)
    adaptive, fixed = (run(scenario, p(WINDOW)) for p in (policies.Adaptive, policies.Fixed))
    alarms = adaptive.alarm[shift:]
    errors = [map_error(scenario, result)[shift:].mean() for result in (adaptive, fixed)]
    return jnp.stack([jnp.where(alarms.any(), jnp.argmax(alarms), jnp.inf), *errors])


@for_each_key
def local_change(key, k):
    """A short-ranged field, into which a new one is blended around a random place."""
    size, steps, lengthscale, deviation, width = 500, 40, 0.1, 0.1, 0.2
    shift = size // k + 10
    keys = jax.random.split(key, 5)
    x, place = jax.random.uniform(keys[0], (shift + steps, k, 2)), jax.random.uniform(keys[1], (2,))
    waves = jax.random.normal(keys[2], (2, 2, 256)) / lengthscale
    phases = 2 * jnp.pi * jax.random.uniform(keys[3], (2, 256))

    def field(x, changed):
        old, new = (jnp.cos(x @ waves[i] + phases[i]).sum(-1) / 128**0.5 for i in range(2))
        return old + changed * jnp.exp(-jnp.sum((x - place) ** 2, -1) / width**2) * (new - old)

    y = field(x, jnp.arange(len(x))[:, None] >= shift)
    stream = rgpr.Batch(x, y + deviation * jax.random.normal(keys[4], y.shape))
    model = rgpr.Model(kernels.SquaredExponential(1.0, lengthscale), deviation**2)
    side = jnp.linspace(0, 1, 30)
    grid = jnp.stack(jnp.meshgrid(side, side), axis=-1).reshape(-1, 2)
    far = jnp.linalg.norm(grid - place, axis=1) > 2 * width
    adaptive, fixed = (
        rgpr.simulate(model, stream, targets=grid, policy=p(size), route="steps")
        for p in (policies.Adaptive, policies.Fixed)
    )
    errors = [
        jnp.sqrt(jnp.mean((result.mean[shift:] - field(grid, True)) ** 2, 1, where=where)).mean()
        for where in (None, far)
        for result in (adaptive, fixed)
    ]
    first = shift + jnp.argmax(adaptive.alarm[shift:])
    miss = jnp.linalg.norm(adaptive.monitor.place[first] - place)
    found = [first - shift, miss, adaptive.monitor.reach[first]]
    return jnp.stack([*errors, *jnp.where(adaptive.alarm[first], jnp.stack(found), jnp.nan)])


FIELDS = {"Figure 1": False, "random": True}


def recovery_table(seeds, sizes):
    rows = []
    for k in sizes:
        for name, random in FIELDS.items():
            for fraction in (1.0, 0.3, 0.1, 0.03, 0.01):
                ours, *others = over_seeds(seeds, recovery, k, random, fraction).mean(axis=0)
                rows.append(
                    [k, name, fraction, f"{ours:.2f}", *(f"{ours / o:.2f}" for o in others)]
                )
    print_table(["k", "field", "fraction", "summed error", "÷ oracle", "÷ Fixed", "÷ Misfit"], rows)


def outlier_table(seeds, sizes):
    rows = []
    for k in sizes:
        for name, random in FIELDS.items():
            ours, plain, clean, caught, wild, alarms = over_seeds(seeds, outliers, k, random).sum(0)
            ratios = (f"{error / clean:.2f}" for error in (ours, plain))
            rows.append([k, name, *ratios, f"{caught:.0f} of {wild:.0f}", f"{alarms:.0f}"])
    print_table(["k", "field", "Adaptive ÷ clean", "Fixed ÷ clean", "set aside", "alarms"], rows)


def false_alarm_table(seeds, sizes):
    rows = []
    for k in sizes:
        for rate, misstatement in ((1e-2, 1), (1e-3, 1), (1e-4, 1), (1e-4, 1 / 3), (1e-4, 3)):
            found = over_seeds(seeds // 3, false_alarms, k, rate, float(misstatement))
            alarms, scale, noticed = found.mean(axis=0)
            figures = (f"{alarms / rate:.2f}", f"{scale:.2f}", f"{noticed:.0%}")
            rows.append([k, f"{rate:g}", f"{misstatement:.2g}", *figures])
    header = ["k", "rate asked", "stated ÷ true noise", "alarms ÷ asked", "noise_scale"]
    print_table([*header, "complete shift found"], rows)


def delay_table(seeds, sizes):
    fractions, rows = (1.0, 0.3, 0.1, 0.03, 0.01), []
    kinds = {"whole field": (False, 1), "local": (True, 1), "ramp of 100 steps": (False, 100)}
    for k in sizes:
        for name, (local, ramp_steps) in kinds.items():
            cells = []
            for fraction in fractions:
                found = over_seeds(seeds // 3, delay, k, local, fraction, ramp_steps)
                steps = np.quantile(found[:, 0], 0.5, method="lower")
                ratio = found[:, 1].mean() / found[:, 2].mean()
                cells.append(f"{'none' if np.isinf(steps) else int(steps)} ({ratio:.2f})")
            rows.append([k, name, *cells])
    print("Median steps to the alarm (map error ÷ Fixed's over 100 steps), by size of shift:\n")
    print_table(["k", "shift", *fractions], rows)


def local_table(seeds, sizes):
    found = over_seeds(seeds // 3, local_change, 10)
    ours, fixed, ours_far, fixed_far = found[:, :4].mean(axis=0)
    reach = found[:, 6]
    row = [f"{ours / fixed:.2f}", f"{ours_far / fixed_far:.2f}"]
    row += [f"{np.sum(~np.isnan(reach))} of {len(found)}", np.sum(np.isfinite(reach))]
    row += [f"{median:.2g}" for median in np.nanmedian(found[:, 4:], axis=0)]
    header = ["whole map ÷ Fixed", "far ÷ Fixed", "found", "as local"]
    print_table([*header, "steps to the alarm", "error of its place", "reach"], [row])


TABLES = {
    "recovery": recovery_table,
    "outliers": outlier_table,
    "false-alarms": false_alarm_table,
    "delay": delay_table,
    "local": local_table,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--batch-sizes", type=int, nargs="+", default=[1, 3, 10, 30])
    arguments = parser.parse_args()
    for table in arguments.tables:
        TABLES[table](arguments.seeds, arguments.batch_sizes)
