"""Sweep lengthscale against window size on a drifting field, and draw the forecast score."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import rgpr
from rgpr import kernels, policies, scenarios

jax.config.update("jax_enable_x64", True)

stream = scenarios.regime_shift(jax.random.key(0), 80, shift_step=0, ramp_steps=600).stream
lengthscales, sizes = np.meshgrid(np.geomspace(0.15, 0.5, 9), np.arange(30, 151, 20))


def score(setting):
    lengthscale, size = setting
    model = rgpr.Model(kernels.SquaredExponential(1 / 3, lengthscale), noise_variance=1e-4)
    policy = policies.Fixed(size)
    run = rgpr.simulate(model, stream, policy=policy, capacity=sizes.max(), save="log_score")
    return run.log_score[20:].mean() / stream.y.shape[1]


scores = rgpr.sweep(score, (lengthscales.ravel(), sizes.ravel()), progress=True)
best = scores.argmax()
print(f"Best: lengthscale {lengthscales.flat[best]:.2f}, window of {sizes.flat[best]}")

figure, axes = plt.subplots(layout="constrained")
levels = np.linspace(scores[best] - 1, scores[best], 21)
surface = axes.contourf(lengthscales, sizes, scores.reshape(sizes.shape), levels, extend="min")
axes.plot(lengthscales.flat[best], sizes.flat[best], "*", color="crimson", markersize=14)
axes.set(xlabel="lengthscale", ylabel="window size")
figure.colorbar(surface, label="one-step-ahead log score per reading", format="%.1f")
figure.savefig("score-surface.png")
print("Saved score-surface.png")
