"""Redraw the figures of Menke's 2022 paper and note, with the paper's own solver."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import rgpr
from rgpr import policies, scenarios, solvers

jax.config.update("jax_enable_x64", True)


def run(scenario, policy):
    solver = solvers.ExplicitInverse()
    return rgpr.simulate(
        scenario.model, scenario.stream, targets=scenario.targets, policy=policy, solver=solver
    )


def show(axes, field, step):
    axes.imshow(field[step].reshape(30, 30), origin="lower", cmap="RdBu_r", vmin=-1, vmax=1)
    axes.set(title=f"step {step}", xticks=[], yticks=[])


# The note: five readings a step, and a window that starts to roll after ten.
note = run(scenarios.steady_field(jax.random.key(0)), policies.Recent(10))
figure, grid = plt.subplots(3, 5, figsize=(9, 6), layout="constrained")
for step, axes in enumerate(grid.flat):
    show(axes, note.mean, step)
figure.savefig("menke-note.png")

# The paper: a regime shift, with a fixed window (A) and one that shrinks (B).
scenario = scenarios.regime_shift(jax.random.key(0))
figure = plt.figure(figsize=(11, 9), layout="constrained")
panels = {"A: fixed window": policies.Fixed(90), "B: varied window": policies.Misfit(50, 90)}
for panel, (title, policy) in zip(figure.subfigures(2), panels.items(), strict=True):
    result, shown = run(scenario, policy), range(2, 50, 5)
    axes = panel.subplot_mosaic([["size"] * len(shown), list(shown), ["misfit"] * len(shown)])
    panel.suptitle(title)
    axes["size"].plot(result.size, color="black")
    axes["size"].set(ylabel="window size", xlim=(-0.5, 49.5))
    for step in shown:
        show(axes[step], result.mean, step)
    alarms = np.flatnonzero(result.alarm)
    axes["misfit"].semilogy(result.misfit, color="black")
    axes["misfit"].plot(alarms, result.misfit[alarms], "o", color="crimson")
    axes["misfit"].set(xlabel="step", ylabel="misfit σ²", xlim=(-0.5, 49.5), ylim=(1e-6, 1))
figure.savefig("menke-figure-1.png")
print("Saved menke-note.png and menke-figure-1.png")
