"""Write api.md from the docstrings: python docs/make_api.py"""

import dataclasses
import enum
import importlib
import inspect
import re
from pathlib import Path

from rgpr._states.atlas.state import Atlas
from rgpr._states.low_rank.state import LowRankWindow
from rgpr._states.network.state import Network
from rgpr.tables._saved_run import SavedRun
from rgpr.transforms import Transform

MODULES = ["rgpr", "kernels", "policies", "solvers", "transforms", "scenarios"]
MODULES += ["approx", "online", "tables", "plots"]
SECTIONS = r"^(Args|Attributes|Returns|Raises):\n((?:(?:    .*)?\n?)+)"
# Users get these from rgpr and do not construct them.
RESULTS = {"Change", "Choice", "Evidence", "Fitted", "Forecast", "Monitor", "Report", "Run"}
RESULTS |= {"Scenario", "State", "Window"}
# Classes that are not exported, each with a title, under the name that they follow.
UNNAMED = {
    "rgpr.Window": {"A network": Network, "An atlas": Atlas, "A low-rank window": LowRankWindow},
    "transforms.Sqrt": {"Every transform": Transform},
    "tables.load": {"A saved run": SavedRun},
}
# A method is described once, in its base class.
WITH_METHODS = {"Evidence", "Method", "Policy", "SavedRun", "Solver", "Transform"}
MOST_OPTIONS = 12  # A longer list of keywords is the command's flags.


def markdown(docstring):
    def section(match):
        entries = re.split(r"^    (?=\S)", match[2], flags=re.M)[1:]
        entries = [" ".join(entry.split()) for entry in entries]
        if match[1] in ("Returns", "Raises"):
            return f"**{match[1]}:** {' '.join(entries)}\n\n"
        pairs = (entry.split(": ", 1) for entry in entries)
        return "".join(f"- `{names}`: {text}\n" for names, text in pairs) + "\n"

    text = re.sub(r"^```.*?^```", "", docstring or "", flags=re.M | re.S)
    return re.sub(SECTIONS, section, text, flags=re.M).strip()


def signature(function):
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    keywords = [p for p in given if p.kind is p.KEYWORD_ONLY]
    if len(keywords) > MOST_OPTIONS:
        given = [*given[: -len(keywords)], inspect.Parameter("options", keywords[0].VAR_KEYWORD)]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in given]))


def members(kind, described):
    """Its public methods and properties that have a docstring which is not among `described`."""
    for name, member in inspect.getmembers_static(kind):
        if name.startswith("_") or not (doc := inspect.getdoc(member)) or doc in described:
            continue
        function = getattr(member, "method", member)
        if isinstance(member, property) and f"{name}:" not in kind.__doc__:
            yield f"**`.{name}`** {markdown(doc)}"
        elif inspect.isfunction(function) and kind.__name__ in WITH_METHODS:
            yield f"**`.{name}{signature(function)}`** {markdown(doc)}"


def entry(name, value):
    yield f"### {name}"
    is_class = inspect.isclass(value)
    is_built = dataclasses.is_dataclass(value) and not inspect.isabstract(value)
    if not is_class or (is_built and value.__name__ not in RESULTS):
        yield f"`{value.__name__}{signature(value.__init__ if is_class else value)}`"
    yield markdown(inspect.getdoc(value))
    if is_class and issubclass(value, enum.Enum):
        yield "[Troubleshooting](troubleshooting.md#status-codes) lists the codes."
    elif is_class and not issubclass(value, Warning):
        yield from members(value, ())
    described = ()
    if name == "rgpr.Window":  # The other states repeat much of what it has.
        described = [inspect.getdoc(member) for _, member in inspect.getmembers_static(value)]
    for title, kind in UNNAMED.get(name, {}).items():
        yield from (f"### {title}", markdown(inspect.getdoc(kind)), *members(kind, described))


def page():
    parts = ["# API reference", "For the command's flags, see `--help` and [its page](command.md)."]
    for short in MODULES:
        module = importlib.import_module("rgpr" if short == "rgpr" else f"rgpr.{short}")
        parts += [f"## {module.__name__}", markdown(inspect.getdoc(module))]
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                parts += entry(f"{short}.{name}", value)
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
