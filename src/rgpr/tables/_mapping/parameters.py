"""The model of a table, in terms that can be printed and saved."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import rgpr
from rgpr import kernels
from rgpr.tables._mapping.options import KernelName, TrendName
from rgpr.tables._mapping.plan import Plan
from rgpr.tables._reading.readings import Readings

_KERNELS = {
    "matern12": kernels.Matern12,
    "matern32": kernels.Matern32,
    "matern52": kernels.Matern52,
    "squared-exponential": kernels.SquaredExponential,
}


@dataclasses.dataclass(frozen=True)
class Parameters:
    """`logs` are of field sd, lengthscale, timescale and noise sd. The sds are in `scale`s."""

    kernel: KernelName
    trend: TrendName
    geographic: bool
    origin: float
    centre: Float[np.ndarray, " outputs"]
    scale: Float[np.ndarray, " outputs"]
    logs: Float[np.ndarray, " 4"]
    converged: bool = True

    def model(self, logs: Float[Array, " 4"] | None = None) -> rgpr.Model:
        field_sd, lengthscale, timescale, noise_sd = jnp.exp(self.logs if logs is None else logs)
        kernel = _KERNELS[self.kernel](field_sd**2, lengthscale)
        return rgpr.Model(
            kernels.LonLat(kernel) if self.geographic else kernel,
            noise_sd**2,
            timescale=None if math.isinf(self.logs[2]) else timescale,
            trend=None if self.trend == "none" else self.trend,
        )

    def batch(self, plan: Plan, readings: Readings, size: int) -> rgpr.Batch:
        """Standardised, and padded to `size` rows so that one compilation serves every batch."""
        padded = readings[np.minimum(np.arange(size), len(readings) - 1)]
        return rgpr.Batch(
            plan.unwrap(padded.place),
            (padded.values - self.centre) / self.scale,
            mask=np.arange(size) < len(readings),
            time=padded.time - self.origin,
        )
