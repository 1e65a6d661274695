"""Watch `Adaptive` meet outliers, an understated noise variance and a partial regime shift."""

import jax
import numpy as np

import rgpr
from rgpr import plots, policies, scenarios

jax.config.update("jax_enable_x64", True)

scenario = scenarios.regime_shift(jax.random.key(0), 150, shift_step=90, fraction=0.3)
wild = np.random.default_rng(0).random(scenario.stream.y.shape) < 0.01
stream = rgpr.Batch(scenario.stream.x, scenario.stream.y + wild)
model = rgpr.Model(scenario.model.kernel, scenario.model.noise_variance / 3)

run = rgpr.simulate(model, stream, policy=policies.Adaptive(90))
print("Alarms at steps", np.flatnonzero(run.alarm))
print(f"{np.sum(run.monitor.set_aside & wild)} of {wild.sum()} outliers set aside")
plots.monitor(run).savefig("adaptive-monitor.png")
print("Saved adaptive-monitor.png")
