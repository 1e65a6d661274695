"""Covariates at any points, interpolated from a file that has them on a grid."""

from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from rgpr.tables._reading.options import Columns
from rgpr.tables._reading.record import read_record


def read_covariates(
    path: Path, columns: Columns, points: Float[np.ndarray, "points 2"]
) -> Float[np.ndarray, "points covariates"]:
    """NaN outside the grid, and where it has no value."""
    from scipy.interpolate import RegularGridInterpolator

    nodes = pd.DataFrame(read_record(path, (*columns.place, *columns.covariates)).values)
    grids = (nodes.pivot(index=0, columns=1, values=i) for i in nodes.columns[2:])
    return np.column_stack(
        [
            RegularGridInterpolator((g.index, g.columns), g.to_numpy(), bounds_error=False)(points)
            for g in grids
        ]
    )
