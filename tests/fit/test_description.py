from types import SimpleNamespace

import pytest

from rgpr._choose.description import _overrides
from rgpr._choose.design import Setup
from rgpr._choose.methods.base import Context

LINES = [("Model", "matern32 (kernel), trend constant (trend)"), ("Noise sd", "1 (noise_sd)")]


@pytest.mark.parametrize(
    ("settings", "method", "scale", "change"),
    [
        ({}, "stations", "none", "one window"),
        ({}, "nearby", "log", "one window and no transform"),
        ({"transform": "log"}, "stations", "log", "one window"),
        ({}, "window", "sqrt", "no transform"),
        ({}, "window", "none", None),
        ({"method": "stations"}, "stations", "log", None),
        ({"lengthscale": 3}, "window", "none", None),
    ],
)
def test_a_summary_says_what_else_an_override_would_change(settings, method, scale, change):
    scaling = SimpleNamespace(scales=[SimpleNamespace(name=scale)])
    context = Context(Setup(settings, False, ("v",)), SimpleNamespace(method=method), scaling)
    words = f"any of kernel, noise_sd asks for {change}, unless you add method {method}"
    assert _overrides(context, LINES) == [("Overrides", words)] * bool(change)
