"""Cutting a station network's readings into rounds, in each of which a station reports once."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int


def round_starts(
    time: Float[np.ndarray, " rows"], place: Float[np.ndarray, "rows 2"]
) -> Int[np.ndarray, " rounds"]:
    """The first row of each longest run of whole times in which no station reports again.

    Rows are in time order.
    """
    times, first, turn = np.unique(time, return_index=True, return_inverse=True)
    if len(times) == 1:
        return first
    station = pd.factorize(place[:, 0] + 1j * place[:, 1])[0]
    order = np.argsort(station, kind="stable")
    station, turn = station[order], turn[order]
    again = (np.diff(station) == 0) & (np.diff(turn) > 0)
    repeat = np.full(len(times), len(times))
    np.minimum.at(repeat, turn[:-1][again], turn[1:][again])
    repeat, starts = np.minimum.accumulate(repeat[::-1])[::-1], [0]
    while repeat[starts[-1]] < len(times):
        starts.append(repeat[starts[-1]])
    return first[starts]
