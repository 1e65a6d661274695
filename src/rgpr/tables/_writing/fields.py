"""What a run's maps hold, and under which names."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from rgpr.tables._mapping.maps import ESTIMATES, QUANTILES, Layout, prefixes


def estimates(layout: Layout) -> dict[str, str]:
    """The fields of a `Map` that have a value at each target, and their meanings."""
    fields = ESTIMATES | (QUANTILES if layout.has_interval else {})
    return {
        name: text for name, text in fields.items() if name != "median" or not layout.omits_median
    }


def answers(layout: Layout, of: str = "a new reading of {}") -> dict[str, str]:
    """The chances and quantiles that were asked for, and their meanings."""
    return {name: text.format(of) for name, text in layout.questions.meanings.items()}


def region_results(layout: Layout) -> dict[str, str]:
    """What is said of each region's mean beside its estimate and deviation, and the meanings."""
    of = "the mean of {} over each region"
    fields = QUANTILES if layout.has_interval and not layout.omits_median else {}
    found = {name: text.replace("a new reading of {}", of) for name, text in fields.items()}
    return found | answers(layout, of)


def units_of(layout: Layout, field: str) -> str | None:
    return "1" if "exceed_" in field else layout.units


def draw_names(layout: Layout) -> list[str]:
    """A format with no further dimension has a column or a band for each draw."""
    return [f"draw_{number}" for number in range(layout.questions.draws)]


def by_value(values: Sequence[str], *groups: Iterable[str]) -> dict[str, tuple[str, int]]:
    """Each result's full name, with its field and value column. One group follows another."""
    return {
        prefix + field: (field, i)
        for group in groups
        for i, prefix in enumerate(prefixes(values))
        for field in group
    }


def with_results(
    given: Mapping[str, np.ndarray],
    values: tuple[str, ...],
    results: Mapping[str, Shaped[np.ndarray, "rows outputs"]],
) -> pd.DataFrame:
    """A table of the `given` columns, and then of the `results` for each of the value columns."""
    rows = dict(given)
    for i, prefix in enumerate(prefixes(values)):
        for name, cells in results.items():
            if prefix + name in rows:
                raise ValueError(
                    f"the column {prefix + name!r} has the name of a result: rename it"
                )
            rows[prefix + name] = cells[:, i]
    return pd.DataFrame(rows)
