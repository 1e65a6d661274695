"""Naming the extra that a flag needs."""

import importlib.util


def need_gis(purpose: str, *libraries: str) -> None:
    if absent := [name for name in libraries if importlib.util.find_spec(name) is None]:
        raise ValueError(
            f"{purpose} needs {' and '.join(absent)}, from rgpr's gis extra: "
            "run pip install '.[cli,gis]' in rgpr's folder"
        )
