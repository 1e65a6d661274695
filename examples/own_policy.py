"""A policy of your own, run under `simulate` and swept with `vmap`."""

import equinox as eqx
import jax
import jax.numpy as jnp

import rgpr
from rgpr import policies


class Restart(policies.Policy):
    """Keep the last `size` readings, but start again after two surprising batches in a row."""

    size: int = eqx.field(static=True)
    threshold: float  # on a batch's mean squared standardised error

    def capacity(self, batch_size):
        return self.size

    def first_memory(self, window):
        return 0  # surprising batches in a row

    def decide(self, memory, evidence):
        batch, forecast = evidence.batch, evidence.forecast
        surprise = jnp.nanmean((batch.y - forecast.mean) ** 2 / forecast.variance)
        streak = jnp.where(surprise > self.threshold, memory + 1, 0)
        alarm = streak == 2
        return policies.Decision(
            size=jnp.where(alarm, jnp.sum(batch.mask), self.size),
            memory=jnp.where(alarm, 0, streak),
            alarm=alarm,
            monitor=surprise,
        )


jax.config.update("jax_enable_x64", True)
scenario = rgpr.scenarios.regime_shift(jax.random.key(0))


def error_with(policy):
    run = rgpr.simulate(scenario.model, scenario.stream, targets=scenario.targets, policy=policy)
    return jnp.sqrt(jnp.mean((run.mean - scenario.truth)[25:] ** 2)), jnp.sum(run.alarm)


thresholds = jnp.array([1.0, 5.0, 1e6])
errors, alarms = jax.vmap(lambda threshold: error_with(Restart(90, threshold)))(thresholds)
for threshold, error, count in zip(thresholds, errors, alarms, strict=True):
    print(f"Threshold {threshold:g}: map error {error:.3f} after the shift, restarts: {count}")
