"""The autocorrelated benchmarks' tasks, and one timed fit and prediction on any of them.

Run as a script it does the jobs that it is given, so that compilation and memory are their own.
"""

import json
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from harness import peak_gigabytes

import rgpr
from rgpr import approx

FOLDS = 5

# The paper's eight: a class, whether it is thinned, and what it does with time.
METHODS = {
    "laGP": (approx.LocalGP, False, "none"),
    "twinGP": (approx.TwinGP, False, "none"),
    "SV(x)": (approx.Vecchia, False, "none"),
    "SV(x,t)": (approx.Vecchia, False, "input"),
    "thinned laGP": (approx.LocalGP, True, "shared"),
    "thinned twinGP": (approx.TwinGP, True, "shared"),
    "thinned SV": (approx.Vecchia, True, "shared"),
    "tempGP": (approx.TempGP, True, "shared"),
}


class Rows(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    time: np.ndarray

    def where(self, chosen):
        return Rows(*(column[chosen] for column in self))


def turbine(data, name):
    table = pd.read_csv(Path(data) / "wind" / f"{name}.csv.gz")
    direction = np.radians(table.pop("D").to_numpy())
    columns = table.to_numpy(float)
    x = np.column_stack([columns[:, 1:-1], np.sin(direction), np.cos(direction)])
    return Rows(x, columns[:, -1], columns[:, 0])


def split(data, task):
    """Training and test rows of "robot low", "wt1 future", "wt1 fold0" or "simulated 20000"."""
    source, part = task.split()
    if source in ("robot", "simulated"):
        if source == "robot":
            files = (Path(data) / "robot" / f"{part}_rep1_{h}.csv.gz" for h in ("train", "test"))
            table, known = np.concatenate([pd.read_csv(f).to_numpy() for f in files]), 20_000
        else:
            table, known = np.column_stack(approx.robot_arm(int(part) + 10_000)), int(part)
        rows = Rows(table[:, :-1], table[:, -1], np.arange(len(table), dtype=float))
        testing = rows.time >= known
    else:
        rows = turbine(data, source)
        testing = np.arange(len(rows.y)) >= 0.7 * len(rows.y)
        if part != "future":
            testing = _stratified_folds(rows.y) == int(part.removeprefix("fold"))
    return rows.where(~testing), rows.where(testing)


def _stratified_folds(y):
    """Each run of five readings, in order of size, is dealt at random to the five folds."""
    deals = np.tile(np.arange(FOLDS), (-(-len(y) // FOLDS), 1))
    folds = np.empty(len(y), int)
    folds[np.argsort(y)] = np.random.default_rng(0).permuted(deals, axis=1).ravel()[: len(y)]
    return folds


def _ours(name, train, test, interleaved, thinning=None, seed=0):
    method, thinned, temporal = METHODS[name]
    # As in the paper, g is used only where the test rows lie among the training rows.
    temporal = "none" if temporal == "shared" and not interleaved else temporal
    fitted = approx.fit(
        method(),
        train.x,
        train.y,
        time=train.time,
        thinning=thinning or ("auto" if thinned else 1),
        temporal=temporal,
        key=jax.random.key(seed),
    )
    return approx.predict(fitted, test.x, time=test.time, noise=True)


def _gpboost(train, test):
    """The same model: Matérn 3/2 with a range per input, a nugget, a mean, and thinned blocks."""
    import gpboost

    centre, spread = train.x.mean(axis=0), train.x.std(axis=0)
    thinning = approx.thinning_number(train.x, train.y)
    ones = np.ones((len(train.y), 1))

    def model(**options):
        return gpboost.GPModel(
            gp_coords=(train.x - centre) / spread,
            cov_function="matern_ard",
            cov_fct_shape=1.5,
            gp_approx="vecchia",
            num_neighbors=30,
            **options,
        )

    # Two blocks is what white noise gets, and there GPBoost is better off with one.
    blocked = model(cluster_ids=np.arange(len(ones)) % thinning if thinning > 2 else None)
    blocked.fit(train.y, X=ones)
    level = np.ravel(blocked.get_coef(format_pandas=False))[0]
    whole = model()
    whole.set_prediction_data(num_neighbors_pred=140)
    result = whole.predict(
        y=train.y - level,
        gp_coords_pred=(test.x - centre) / spread,
        cov_pars=np.atleast_2d(blocked.get_cov_pars(format_pandas=False))[0],
        predict_var=True,
    )
    return rgpr.Field(result["mu"] + level, result["var"])


def _boosting(train, test):
    from sklearn.ensemble import HistGradientBoostingRegressor

    trees = HistGradientBoostingRegressor(random_state=0).fit(train.x, train.y)
    variance = np.mean((trees.predict(train.x) - train.y) ** 2)
    return rgpr.Field(trees.predict(test.x), np.full(len(test.y), variance))


PEERS = {"GPBoost": _gpboost, "gradient boosting": _boosting}


def measure(data, task, method, **options):
    train, test = split(data, task)
    if method in PEERS:
        # Importing is not part of anyone's time.
        __import__("gpboost" if method == "GPBoost" else "sklearn.ensemble")
    start = time.perf_counter()
    if method in PEERS:
        prediction = PEERS[method](train, test)
    else:
        prediction = _ours(method, train, test, "fold" in task, **options)
    return {
        "seconds": time.perf_counter() - start,
        "gigabytes": peak_gigabytes(),
        "rmse": approx.rmse(prediction, test.y),
        "nlpd": approx.nlpd(prediction, test.y),
        "coverage": approx.coverage(prediction, test.y),
    }


if __name__ == "__main__":
    print(json.dumps([measure(sys.argv[1], **json.loads(job)) for job in sys.argv[2:]]))
