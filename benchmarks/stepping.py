"""`append` then `predict` on a full window, against refitting. Also compile time and memory.

python benchmarks/stepping.py [--sizes 90 500 2000] [--tables speed live memory adaptive]
"""

import argparse
import time

import jax
import numpy as np
import refits
from harness import (
    best_seconds,
    in_fresh_process,
    main,
    peak_gigabytes,
    print_table,
    seconds,
)
from refits import BATCH, GRID

import rgpr


def full_window(size, steps):
    """A window of `size` readings, and the stream that follows them."""
    x, y = refits.readings(size // BATCH + steps)
    window = rgpr.init(refits.model(), size, GRID)
    for batch in zip(x[: size // BATCH], y[: size // BATCH], strict=True):
        window = rgpr.append(window, rgpr.Batch(*batch))
    return window, rgpr.Batch(x[size // BATCH :], y[size // BATCH :])


def one_step(window, batch):
    window = rgpr.append(window, batch)
    return window, rgpr.predict(window)


def roll(window, stream):
    return jax.lax.scan(one_step, window, stream)


def measure_live(size, steps=200):
    """`rgpr.step` in a scan, and from Python. They take turns, as the machine's speed drifts."""
    window, stream = full_window(size, steps)
    first, batches = rgpr.start(window, rgpr.policies.Fixed(size)), jax.device_get(stream)
    scan = jax.jit(lambda *args: jax.lax.scan(rgpr.step, *args))

    def feed(step):
        state = jax.tree.map(jax.numpy.copy, first)
        for x, y in zip(batches.x, batches.y, strict=True):
            state, report = step(state, rgpr.Batch(x, y))
            np.asarray(report.mean)

    ways = (scan, first, stream), (feed, rgpr.step), (feed, jax.jit(rgpr.step, donate_argnums=0))
    rounds = [[seconds(*way) / steps for way in ways] for _ in range(2 + 2000 // (size + 200))]
    return np.min(rounds[1:], axis=0).tolist()


def measure_speed(size):
    steps = max(size // BATCH, 200_000 // size)
    window, stream = full_window(size, steps)
    jax.clear_caches()
    start = time.perf_counter()
    compiled = jax.jit(roll).lower(window, stream).compile()
    compiling = time.perf_counter() - start
    rolling = best_seconds(compiled, window, stream) / steps

    _, field = compiled(window, stream)
    mean, variance = refits.refit(stream.x.reshape(-1, 2)[-size:], stream.y.ravel()[-size:])
    error = max(np.abs(field.mean[-1] - mean).max(), np.abs(field.variance[-1] - variance).max())
    return {
        "rolling": rolling,
        "refit": refits.jitted_refit_seconds(size),
        "inverting": refits.jitted_refit_seconds(size, [refits.refit_by_inverting]),
        "compiling": compiling,
        "error": float(error),
    }


def measure_libraries(size):
    return {name: refits.library_seconds(name, size) for name in refits.LIBRARIES}


def measure_stepping_memory(steps):
    def summarised(window, batch):
        window, field = one_step(window, batch)
        return window, field.mean.sum() + field.variance.sum()

    window = rgpr.init(refits.model(), 2000, GRID)
    stream = rgpr.Batch(*refits.readings(steps))
    seconds(jax.jit(lambda *args: jax.lax.scan(summarised, *args)), window, stream)
    return peak_gigabytes()


def measure_prediction_memory(points):
    window, _ = full_window(500, 0)
    seconds(rgpr.predict, window, np.random.default_rng(0).uniform(size=(points, 2)))
    return peak_gigabytes()


def speed_table(arguments):
    rows = []
    for size in arguments.sizes:
        own = in_fresh_process(__file__, "--measure", "speed", size)
        others = in_fresh_process(__file__, "--measure", "libraries", size)
        timings = [own[name] for name in ("rolling", "refit", "inverting")]
        timings += others.values()
        rows.append(
            [f"{size:,}", f"{own['refit'] / own['rolling']:.1f}×"]
            + [f"{1000 * timing:.3g}" for timing in timings]
            + [f"{own['compiling']:.1f}", f"{own['error']:.0e}"]
        )
    header = ["N", "Speed-up", "rgpr, ms", "Jitted refit"]
    print_table([*header, "By inverting", *refits.LIBRARIES, "Compile, s", "Error"], rows)


def live_table(arguments):
    rows = []
    for size in arguments.sizes:
        scan, live, donated = in_fresh_process(__file__, "--measure", "live", size)
        times = (f"{1000 * each:.3g}" for each in (scan, live, donated))
        rows.append([f"{size:,}", *times, f"{live / scan:.1f}"])
    print_table(["N", "In a scan, ms", "From Python", "With donation", "From Python ÷ scan"], rows)


def memory_table(_):
    tasks = (
        ("N = 2,000, 300 steps", "stepping_memory", 300),
        ("N = 2,000, 1,500 steps", "stepping_memory", 1500),
        ("A million points from 500 readings", "prediction_memory", 10**6),
    )
    rows = [[name, f"{in_fresh_process(__file__, '--measure', *job):.2f}"] for name, *job in tasks]
    print_table(["Task", "Peak, GB"], rows)


def adaptive_table(_, size=500, steps=300, members=4):
    stream = rgpr.Batch(*refits.readings(steps))
    lengthscales = np.linspace(0.2, 0.25, members)
    rows = []
    for name, transform, argument in (
        ("Alone", lambda f: f, lengthscales[0]),
        (f"Under vmap, {members} members", jax.vmap, lengthscales),
    ):
        timings = []
        for policy in (rgpr.policies.Fixed(size), rgpr.policies.Adaptive(size)):

            def run(lengthscale, stream, policy=policy):
                model = refits.model(lengthscale)
                return rgpr.simulate(model, stream, targets=GRID, policy=policy, route="steps")

            whole = jax.jit(lambda a, s, f=run, t=transform: t(lambda v: f(v, s))(a))
            timings.append(best_seconds(whole, argument, stream) / steps / np.size(argument))
        rows.append([name, *(f"{1000 * t:.2f}" for t in timings), f"{timings[1] / timings[0]:.2f}"])
    print_table([f"A step at N = {size}", "Fixed, ms", "Adaptive, ms", "Ratio"], rows)


TABLES = {
    "speed": speed_table,
    "live": live_table,
    "memory": memory_table,
    "adaptive": adaptive_table,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=[90, 500, 2000])
    main(parser, TABLES, globals())
