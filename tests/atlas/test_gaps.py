"""Gaps in a scene that depend on the field."""

import numpy as np
import pytest
from scipy import ndimage

import rgpr
from rgpr import kernels, policies
from rgpr._fit.gaps import fit_gaps
from rgpr._model.sample import sample_of

MODEL = rgpr.Model(kernels.Matern32(1.0, 4.0), 0.01, trend="constant")
PIXELS = np.argwhere(np.ones((80, 80))).astype(float)


def scene(dependence):
    """A field, and clouds over a third of it, which favour its high parts so much."""
    noise = np.random.default_rng(0).normal(size=(3, 80, 80))
    field, weather = (ndimage.gaussian_filter(each, 2).ravel() for each in noise[:2])
    field, weather = field / field.std(), weather / weather.std()
    cloudiness = weather + dependence * field
    return field + 0.1 * noise[2].ravel(), cloudiness > np.quantile(cloudiness, 2 / 3)


def offset_of(x, y):
    return fit_gaps(MODEL, sample_of(rgpr.Batch(x[None], y[None], time=np.zeros(1))))


@pytest.mark.slow
@pytest.mark.parametrize("dependence", [1, -1])
def test_clouds_that_favour_one_extreme_do_not_bias_the_map(dependence, tmp_path):
    field, cloud = scene(dependence)
    clear = rgpr.Batch(PIXELS, field, ~cloud, time=np.array(0.0))
    plain = rgpr.append(rgpr.init(MODEL, None, dim=2, policy=policies.Nearby(8192, 24)), clear)
    rgpr.save(tmp_path / "a.npz", plain._replace(_offset=offset_of(PIXELS[~cloud], field[~cloud])))
    allowing = rgpr.load(tmp_path / "a.npz")

    def errors(atlas):
        return rgpr.predict(atlas, PIXELS[cloud]).mean - field[cloud]

    before, after = errors(plain), errors(allowing)
    assert abs(after.mean()) < abs(before.mean()) / 2
    assert np.mean(after**2) < 0.8 * np.mean(before**2)
    # A later scene has other clouds.
    later = rgpr.Batch(PIXELS, field, np.arange(len(PIXELS)) < 1, time=np.array(1.0))
    np.testing.assert_allclose(*(errors(rgpr.append(a, later)) for a in (plain, allowing)))


def test_other_gaps_are_left_alone():
    field, cloud = scene(0)
    assert offset_of(PIXELS[~cloud], field[~cloud]) is None
    assert offset_of(PIXELS, field) is None
    field, cloud = scene(1)
    scattered = PIXELS + np.random.default_rng(0).normal(size=PIXELS.shape)
    assert offset_of(scattered[~cloud], field[~cloud]) is None
