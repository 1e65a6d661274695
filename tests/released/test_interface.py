"""Every public name, argument and flag is listed in interface.txt, and none may leave it.

After adding one, run this file as a script to list it.
"""

import dataclasses
import enum
import inspect
import re
from pathlib import Path

import pytest
import typer

import rgpr
from rgpr import approx, kernels, online, plots, policies, scenarios, solvers, tables, transforms
from rgpr._cli import app
from rgpr._states.atlas.state import Atlas
from rgpr._states.low_rank.state import LowRankWindow
from rgpr._states.network.state import Network
from rgpr.tables._options import Options
from rgpr.tables._saved_run import SavedRun

LISTING = Path(__file__).with_name("interface.txt")
MODULES = [rgpr, approx, kernels, online, plots, policies, scenarios, solvers, tables, transforms]
# Users get these from rgpr and do not construct them.
RESULTS = {"Fitted", "Forecast", "Report", "Run", "Scenario", "State", "Window"}
RESULTS |= {"Change", "Choice", "Evidence", "Monitor"}
# Their fields are for the library's own use.
SETTINGS = ("rgpr.policies", "rgpr.solvers", "rgpr.approx")
# Users subclass these, or call their methods.
WITH_METHODS = {
    "rgpr.approx.Method": approx.Method,
    "rgpr.kernels.Kernel": kernels.Kernel,
    "rgpr.policies.Evidence": policies.Evidence,
    "rgpr.policies.Policy": policies.Policy,
    "rgpr.solvers.Solver": solvers.Solver,
    "rgpr.tables.load()": SavedRun,
    "rgpr.transforms.Log": transforms.Log,
    "rgpr.transforms.Sqrt": transforms.Sqrt,
}
OPERATORS = ("__call__", "__add__", "__radd__", "__mul__", "__rmul__")
# What `State.window` can be, besides a `Window`.
STATES = {"network": Network, "atlas": Atlas, "low-rank": LowRankWindow}


def arguments(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(p for p in parameters if p.kind is not p.VAR_KEYWORD):
        where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"{name}({where}: {parameter.name}{default})"


def members(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in kind)
    elif dataclasses.is_dataclass(kind):
        if kind.__name__ not in RESULTS:
            yield from arguments(name, kind.__init__)
        if kind.__name__ not in RESULTS and name.startswith(SETTINGS):
            return
        yield from attributes(name, kind)


def attributes(name, kind):
    names = [field.name for field in dataclasses.fields(kind)]
    names += [n for n, _ in inspect.getmembers(kind, lambda value: isinstance(value, property))]
    yield from (f"{name}.{n}" for n in names if not n.startswith("_"))


def methods(name, kind):
    """A method that a subclass must define is marked, so that no other can become one."""
    for short, member in inspect.getmembers_static(kind):
        function = getattr(member, "method", member)
        if inspect.isfunction(function) and (short in OPERATORS or not short.startswith("_")):
            yield from (f"{name}.{short}", *arguments(f"{name}.{short}", function))
    if inspect.isabstract(kind):
        yield f"{name} requires {', '.join(sorted(kind.__abstractmethods__))}"


def surface():
    for module in MODULES:
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            yield name
            if inspect.isclass(value):
                yield from members(name, value)
            elif callable(value):
                yield from arguments(name, value)
    for name, kind in WITH_METHODS.items():
        yield from methods(name, kind)
    for name, kind in STATES.items():
        yield from attributes(f"rgpr.State.window[{name}]", kind)
    yield from (
        f"rgpr.Report.monitor.{field.name}" for field in dataclasses.fields(policies.Monitor)
    )
    yield from (f"rgpr.tables.run(keyword: {option})" for option in Options.__optional_keys__)
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        yield from (f"$ rgpr {name} {flag}" for p in command.params for flag in p.opts)


@pytest.mark.quick
def test_the_public_surface_is_the_listed_one():
    listed, found = set(LISTING.read_text().splitlines()), set(surface())
    # An argument may gain a default, as the calls that give it still work.
    given = {re.sub(r" = .*\)$", ")", line) for line in found}
    assert not listed - found - given, "programs rely on these"
    assert not found - listed, "list these, by running this file as a script"


if __name__ == "__main__":
    LISTING.touch()
    LISTING.write_text("\n".join(sorted({*LISTING.read_text().splitlines(), *surface()})) + "\n")
