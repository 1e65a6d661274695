"""Chances, quantiles and bounds, against simulation."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from rgpr._choose.extremes import Extremes
from rgpr._choose.questions import Questions, bounds_of, field_draws
from rgpr._choose.readings import Readings
from rgpr._choose.scales import Scale, Values

Z = ndtri((np.arange(200_000) + 0.5) / 200_000)[:, None]
MEAN, VARIANCE, NOISE = np.array([-0.3, 0.8, 1.5, 2.4]), np.array([0.1, 0.3, 0.02, 0.2]), 0.05
INVERSES = {"none": lambda z: z, "sqrt": lambda z: np.maximum(z, 0) ** 2, "log": np.exp}


def as_columns(values):
    return Values(*(part[:, None] for part in values))


@pytest.mark.parametrize("bounds", [(None, None), (0.5, 2.5), (None, 2.0), (0.0, None)])
@pytest.mark.parametrize("name", INVERSES)
def test_every_answer_is_that_of_the_readings_that_might_be_made(name, bounds):
    scale = Scale(name, 0.0, *bounds)
    readings = INVERSES[name](MEAN + np.sqrt(VARIANCE + NOISE) * Z)
    readings = readings if bounds == (None, None) else np.clip(readings, *bounds)
    values = scale.back(MEAN[:, None], VARIANCE[:, None], np.full((4, 1), NOISE))
    np.testing.assert_allclose(values.mean, readings.mean(axis=0), rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(values.sd_reading, readings.std(axis=0), rtol=2e-3, atol=3e-3)

    questions = Questions.of({"exceed": [-1, 0, 0.5, 1.7, 2.5], "quantile": [0.1, 0.5, 0.975]})
    found = {key: own[:, 0] for key, own in questions.answers([scale], as_columns(values)).items()}
    for level in (-1, 0, 0.5, 1.7, 2.5):
        np.testing.assert_allclose(
            found[f"exceed_{level}"], np.mean(readings > level, 0), atol=1e-4
        )
    np.testing.assert_allclose(found["q0.1"], np.quantile(readings, 0.1, axis=0), atol=1e-3)
    np.testing.assert_allclose(
        [found["q0.5"], found["q0.975"]], [values.median, values.upper], 1e-6
    )

    draws = field_draws(scale, values, np.tile(Z[500::1000], 4))
    np.testing.assert_allclose(draws.mean(axis=0), values.mean, rtol=0.01, atol=2e-3)
    assert readings.min() - 0.1 <= draws.min() and draws.max() <= readings.max()


@pytest.mark.parametrize("name", INVERSES)
def test_a_regions_distribution_has_its_mean_and_deviation(name):
    mean, sd = np.array([0.2, 3.0, 50.0]), np.array([0.3, 1.0, 0.01])
    found = Scale(name).matching(mean, sd)
    drawn = INVERSES[name](found.centre + found.spread * Z)
    np.testing.assert_allclose([drawn.mean(axis=0), drawn.std(axis=0)], [mean, sd], rtol=0.01)


def test_chances_and_quantiles_agree_beside_an_extreme_reading():
    place = np.mgrid[:5, :5].reshape(2, -1).T.astype(float)
    y = np.where(np.arange(25) == 12, 90.0, 4.0)[:, None]
    scale, ones = Scale("sqrt", highest=100.0), np.ones((25, 1))
    extremes = Extremes(Readings(np.zeros(25), place, y), y > 50, False, False, (scale,))
    field = extremes.admitted(as_columns(scale.back(2 * ones, ones / 9, ones / 9)), place)
    quantile = Questions(quantiles=(0.9,)).answers([scale], field)["q0.9"][12, 0]
    (chance,) = Questions(levels=(float(quantile),)).answers([scale], field).values()
    assert 40 < quantile < field.upper[12, 0] and chance[12, 0] == pytest.approx(0.1)


@pytest.mark.parametrize("wet", [0.08, 0.3, 0.6])
def test_rain_from_a_cut_off_normal_field_gets_its_true_chances(wet):
    random = np.random.default_rng(0)
    known = ndtri(wet) + 0.6**0.5 * random.normal(size=400)
    roots = np.maximum(known + 0.4**0.5 * Z[::100], 0)
    # What a Gaussian process would give: the right means, and one variance for all.
    mean, variance = roots.mean(axis=0)[:, None], np.full((400, 1), roots.var(axis=0).mean())
    scale = Scale("sqrt", intermittency=(np.mean(roots > 0), roots.std()))
    values = as_columns(scale.back(mean, variance, 0 * variance))
    for level in (0.0, 0.5):
        (chance,) = Questions((level,)).answers([scale], values).values()
        assert np.abs(chance[:, 0] - ndtr((known - level**0.5) / 0.4**0.5)).max() < 0.04


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"quantile": 1}, "between 0 and 1"),
        ({"exceed": np.nan}, "finite"),
        ({"exceed": "high"}, "takes numbers"),
        ({"draws": 10**6}, "limited to 10,000"),
        ({"min": 3, "max": 3}, "min must be below max"),
        ({"max": 1}, "check the units"),
    ],
)
def test_a_question_that_makes_no_sense_is_refused(given, words):
    with pytest.raises(ValueError, match=words):
        Questions.of(given), bounds_of(given, np.full((5, 1), 40.0), str)
