"""`rgpr.fit`, which picks the way of fitting that suits the policy."""

from collections.abc import Iterable
from typing import Literal

import jax

from rgpr._fit.forecasts import fit_forecasts
from rgpr._fit.likelihood import fit_likelihood
from rgpr._fit.nearby import fit_nearby
from rgpr._fit.sample import sample_of
from rgpr._fit.stations import fit_stations
from rgpr._model.batch import Batch, check_rank
from rgpr._model.model import Model, check_shapes, with_precision
from rgpr._model.parameters import free_parameters
from rgpr._run.updates import check_policy
from rgpr._support.checks import is_traced, whole_number
from rgpr._support.numerics import numerics
from rgpr.policies._keeper import Keeper
from rgpr.policies._nearby.policy import Nearby
from rgpr.policies._scheduled import Scheduled
from rgpr.policies._stations.policy import Stations


def fit(
    model: Model,
    stream: Batch,
    *,
    policy: Keeper,
    fixed: Iterable[str] = (),
    max_steps: int = 200,
    method: Literal["auto", "forecasts", "likelihood"] = "auto",
) -> Model:
    """The model of the same form that best explains a stream.

    It warns with `ConvergenceWarning` if it stops short. Variances, lengthscales, timescales and
    others with the usual names of positive quantities stay positive. The rest may change sign.

    Args:
        model: Where to start.
        stream: As for `simulate`.
        policy: The one that the model is for.
        fixed: Parameters to leave alone, by name (`"mean"`, `"noise_variance"`, `"lengthscale"`)
            or by path (`"kernel.left"`).
        max_steps: The most evaluations of the gradient.
        method: `"forecasts"` maximises the summed `log_score`, from a start that may be out by
            orders of magnitude. It needs `Fixed` or `Recent`, and is the default for them.
            `"likelihood"` is what the command uses, and is far quicker. It needs a start within a
            factor of about a hundred, towards which weak priors pull.
    """
    max_steps = whole_number("max_steps", max_steps)
    if method not in ("auto", "forecasts", "likelihood"):
        raise ValueError(f"method must be 'auto', 'forecasts' or 'likelihood', got {method!r}")
    check_rank(stream, 2)
    if is_traced(model, stream, policy):
        raise TypeError("fit cannot be traced; differentiate simulate(...).log_score instead")
    check_policy(policy)
    if method == "forecasts" and not isinstance(policy, Scheduled):
        raise TypeError("method='forecasts' needs policy=Fixed(...) or Recent(...)")
    sample = sample_of(model, stream)
    if method != "likelihood" and isinstance(policy, Scheduled):
        return fit_forecasts(model, stream, sample, policy, fixed, max_steps)

    check_shapes(model, stream.x.shape[2], stream.y.shape[2:])
    if not (free := free_parameters(model, fixed)):
        return model
    with numerics():
        start = with_precision(model, float)
        if isinstance(policy, Nearby):
            fitted = fit_nearby(start, sample, free, max_steps, policy.regional)
        elif isinstance(policy, Stations):
            fitted = fit_stations(start, sample, free, max_steps)
        else:
            fitted = fit_likelihood(start, sample, free, max_steps)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), fitted, model)
