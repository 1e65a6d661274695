"""The gradient by which an atlas's model is fitted, against finite differences."""

import equinox as eqx
import jax
import numpy as np
import pytest

import rgpr
from rgpr import kernels
from rgpr._choose.methods.smoothness import _Zonal
from rgpr._fit import nearby
from rgpr._model.parameters import free_parameters
from rgpr._model.sample import sample_of


class Scaled(eqx.Module):
    """A user's kernel that scales both points before it hands them on."""

    kernel: kernels.Kernel
    factors: jax.Array

    def __call__(self, x, y):
        return self.kernel(x * self.factors, y * self.factors)


ROUGH = kernels._AnyMatern(kernels.Matern12, 1.0, 300.0)


# Only an optimising compiler fuses a multiplication into a subtraction, and CI runs `quick` so.
@pytest.mark.quick
@pytest.mark.parametrize(
    ("kernel", "fixed"),
    [
        (_Zonal(ROUGH, 1.3), ["shape"]),
        (Scaled(kernels.Matern12(1.0, 300.0), np.array([0.7, 1.1, 1.3])), []),
    ],
    ids=["zonal", "a user's"],
)
def test_a_rough_kernel_of_scaled_points_has_the_right_gradient(kernel, fixed):
    random = np.random.default_rng(0)
    x = random.uniform([-100, 35], [-80, 45], (10, 10, 2))
    sample = sample_of(rgpr.Batch(x, np.sin(x[..., 0] / 3) + random.normal(0, 0.1, (10, 10))))
    model = jax.tree.map(np.float64, rgpr.Model(kernels.LonLat(kernel), 0.01))
    free, terms = free_parameters(model, fixed, sample.x), nearby.choose_terms(model, sample, 100)

    def losses(offset):
        return nearby._losses(model, free, offset, 1.0, terms[0], True)

    steps = 1e-5 * np.eye(sum(parameter.size for parameter in free))
    for offset in random.normal(0, 0.1, (3, len(steps))):
        differences = [(losses(offset + h)[0] - losses(offset - h)[0]) / 2e-5 for h in steps]
        np.testing.assert_allclose(losses(offset)[1].T, differences, atol=1e-6)
