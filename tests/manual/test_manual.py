"""The code in the README, the docs and the examples runs, and their links lead somewhere."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from rgpr._cli import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return "\n".join(re.findall(f"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


def commands(page):
    return re.findall(r"^(?:.venv/bin/)?rgpr (.*)", blocks(page, "sh").replace("\\\n", ""), re.M)


def cases(paths):
    return [
        pytest.param(path, id=path.name, marks=() if path.stem == "README" else pytest.mark.slow)
        for path in paths
    ]


@pytest.mark.parametrize("page", cases(p for p in PAGES if commands(p) or blocks(p, "python")))
def test_a_pages_commands_and_code_run(page):
    for command in commands(page):
        result = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
        assert result.exit_code == 0, f"rgpr {command}\n{result.output}"
    exec(compile(blocks(page, "python"), page.name, "exec"), {})


def test_the_api_reference_is_up_to_date():
    expected = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]()
    assert (ROOT / "docs" / "api.md").read_text("utf-8") == expected, "run python docs/make_api.py"


def test_every_flag_is_in_the_manual():
    written = set(re.findall(r"--[\w-]+", " ".join(page.read_text("utf-8") for page in PAGES)))
    commands = typer.main.get_command(app).commands.values()
    flags = {p.opts[0] for each in commands for p in each.params if p.param_type_name == "option"}
    assert not flags - written


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def turbine_file():
    random = np.random.default_rng(0)
    speed, direction = random.uniform([4, 0], [16, 360], (600, 2)).T
    power = 100 / (1 + np.exp(9 - speed)) + random.normal(0, 1, 600)
    pd.DataFrame({"n": range(600), "V": speed, "D": direction, "y": power}).to_csv(
        "in.csv", index=False
    )
    return ["in.csv"]


def satellite_file():
    time = 10.0 * np.arange(305)
    track = {"time_s": time, "lon": time / 9, "lat": 60 * np.sin(time / 500)}
    wind = 7 + np.cos(time / 300) + np.random.default_rng(0).normal(0, 0.2, len(time))
    pd.DataFrame(track).assign(windspeed=wind).to_csv("in.csv", index=False)
    return ["in.csv", "--spacing", "30"]


EXAMPLES = {
    "adaptive_monitor": (list, r"Alarms at steps \[.*90"),
    "correct_weather_model": (list, r"model: RMSE 2.*\n.*stations: RMSE 1.*\nBoth: RMSE 0\.[0-6]"),
    "jason3_wind": (satellite_file, r"RMSE [01]\.\d\d m/s"),
    "menke_figures": (list, "Saved"),
    "numpyro_nuts": (list, r"noise_sd: 0\.(09|1[01])"),
    "optax_fit": (list, r"noise sd 0\.(09|1[01])"),
    "own_policy": (list, r"Threshold 5: .* restarts: 1"),
    "power_curve": (turbine_file, r"future RMSE [01]\."),
    "power_loss": (turbine_file, r"records later: -\d"),
    "score_surface": (list, r"Best: lengthscale 0\.[23]"),
}


@pytest.mark.filterwarnings("ignore:the readings show")
@pytest.mark.parametrize("example", cases(sorted(ROOT.glob("examples/*.py"))))
def test_an_example_runs(example, monkeypatch, capsys):
    arguments, printed = EXAMPLES[example.stem]
    monkeypatch.setattr(sys, "argv", [example.name, *arguments()])
    runpy.run_path(str(example))
    assert re.search(printed, capsys.readouterr().out)


@pytest.mark.slow
def test_the_demo_ranks_the_three_windows():
    printed = CliRunner().invoke(app, ["demo"], catch_exceptions=False).output
    fixed, misfit, adaptive = map(float, re.findall(r"^\w+\(.* ([\d.]+)$", printed, re.M))
    assert fixed > misfit > 2 * adaptive
    assert Path("rgpr-demo.png").read_bytes().startswith(b"\x89PNG")
