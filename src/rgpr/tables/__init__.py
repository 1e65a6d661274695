"""The commands of `rgpr`, on DataFrames. Needs the `cli` extra."""

from typing import TYPE_CHECKING

from rgpr._support.lazy import on_demand

if TYPE_CHECKING:
    from rgpr.tables._checking import check
    from rgpr.tables._filling import fill
    from rgpr.tables._frames import run
    from rgpr.tables._reading.read import read
    from rgpr.tables._records.frames import compare, fit, predict, watch
    from rgpr.tables._saved_run import load
else:
    __getattr__ = on_demand(
        __name__,
        {"check": "_checking", "fill": "_filling", "run": "_frames", "read": "_reading.read"}
        | {"load": "_saved_run"}
        | dict.fromkeys(["compare", "fit", "predict", "watch"], "_records.frames"),
    )

    def __dir__() -> list[str]:
        return __all__


__all__ = ["check", "compare", "fill", "fit", "load", "predict", "read", "run", "watch"]
