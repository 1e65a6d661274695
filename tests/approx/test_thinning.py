import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from statsmodels.tsa.stattools import pacf

from rgpr import approx
from rgpr.approx._data.thinning import partial_autocorrelation


@settings(max_examples=20)
@given(st.integers(0, 999), st.floats(-0.9, 0.9), st.floats(-0.9, 0.9))
def test_the_number_follows_from_statsmodels_partial_autocorrelations(seed, moving, regressive):
    series = lfilter([1, moving], [1, regressive], np.random.default_rng(seed).normal(size=6000))
    expected = pacf(series, 50, method="ldb")[1:]
    np.testing.assert_allclose(partial_autocorrelation(series, 50), expected, atol=1e-10)
    first_negligible = 1 + np.flatnonzero(np.abs(expected) <= 2 / np.sqrt(6000))[0]
    assert approx.thinning_number(series) == first_negligible + 1


@pytest.mark.parametrize(
    ("file", "number"),
    [
        ("robot/low_rep1_train", 2),
        ("robot/medium_rep1_train", 15),
        ("robot/high_rep1_train", 23),
        ("wind/wt1", 19),
        ("wind/wt2", 16),
        ("wind/wt5", 11),
    ],
)
def test_published_numbers(data_dir, file, number):
    table = pd.read_csv(data_dir / f"{file}.csv.gz").drop(columns="Sequence No.", errors="ignore")
    assert approx.thinning_number(table.iloc[:, :-1], table.iloc[:, -1]) == number


def test_small_blocks_are_bounded_and_draw_a_warning():
    x, y = approx.robot_arm(100, "high")
    with pytest.warns(UserWarning, match="small blocks.*3 is used instead"):
        assert approx.thinning_number(x, y) == 3


@pytest.mark.parametrize(
    ("level", "numbers"), [("low", (2, 3, 4)), ("moderate", (14, 15, 16)), ("high", range(20, 28))]
)
def test_the_simulated_arm_is_as_autocorrelated_as_the_papers(level, numbers):
    assert approx.thinning_number(*approx.robot_arm(20_000, level)) in numbers


@pytest.mark.parametrize(("level", "file"), [("moderate", "medium"), ("high", "high")])
def test_the_simulated_arm_has_the_spread_of_the_papers(data_dir, level, file):
    published = pd.read_csv(data_dir / f"robot/{file}_rep1_train.csv.gz")
    simulated = np.column_stack(approx.robot_arm(20_000, level))
    np.testing.assert_allclose(simulated.std(axis=0), published.std(), rtol=0.2)
