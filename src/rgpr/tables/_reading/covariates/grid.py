"""The file of `--covariate-grid`, which gives covariates at any places and times."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from rgpr.tables._options import ParseOptions
from rgpr.tables._reading.cells.column import naming
from rgpr.tables._reading.cells.conversion import Converter
from rgpr.tables._reading.covariates.cells import Terms
from rgpr.tables._reading.covariates.slices import Slices, time_axis
from rgpr.tables._reading.covariates.steady import Points, read_steady
from rgpr.tables._reading.files.netcdf import NETCDF, open_netcdf
from rgpr.tables._reading.headings import matches
from rgpr.tables._reading.options import Columns
from rgpr.tables._writing.geography.crs import parse_crs

_SAME_PLACE = 5.0  # metres, which is more than WGS 84 differs from the datums that follow it


class CovariateGrid:
    """A gridded file of covariates. `changing` names those that have a time axis in it.

    The NetCDF library is not safe in threads, so use this on the one that writes the results.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        columns: Columns,
        dated: bool,
        parse_options: ParseOptions,
    ):
        self.path, self._columns, self._parse_options = Path(path), columns, parse_options
        self._mapping: dict[str, Any] = {}  # The CF attributes of a NetCDF file's projection.
        self._slices = self._find_slices(dated)
        self.changing = [name for name, each in self._slices.items() if len(each.times) > 1]

    def _find_slices(self, dated: bool) -> dict[str, Slices]:
        """How each covariate lies in the file, if that is NetCDF and any of them changes."""
        with open(self.path, "rb") as start:
            if not start.read(8).startswith(NETCDF):
                return {}
        with naming(self.path), open_netcdf(self.path) as file:
            header, columns = list(file.variables), self._columns
            numbers = [name for name in columns.covariates if not columns.levels(name)]
            held = {name: header[i] for name in numbers for i in matches(header, name)[:1]}
            held = {name: key for name, key in held.items() if file[key].ndim > 1}
            for key in held.values():
                mapping = str(getattr(file[key], "grid_mapping", "")).partition(":")[0]
                self._mapping = vars(file[mapping]) if mapping in header else self._mapping
            if all(time_axis(file, key, columns) is None for key in held.values()):
                return {}
            return {name: Slices.of(file, key, columns, dated) for name, key in held.items()}

    def _check_projection(self, text: str, points: Points) -> None:
        """Refuse a NetCDF file that would put the points elsewhere than `--crs` does."""
        crs = parse_crs(text, geographic=False)
        import pyproj

        try:
            own = pyproj.CRS.from_cf(self._mapping)
        except (KeyError, pyproj.exceptions.CRSError):  # pyright: ignore[reportAttributeAccessIssue]
            return
        assert crs is not None
        metres = [
            crs.convert(points[:100], system.to_wkt()) * system.axis_info[0].unit_conversion_factor
            for system in (own, pyproj.CRS(crs.wkt))
        ]
        if not np.allclose(*metres, rtol=0, atol=_SAME_PLACE, equal_nan=True):
            raise ValueError(
                f"{self.path} is in another projection ({own.name}) than --crs {text}: "
                "reproject it, or give it as a GeoTIFF"
            )

    def sampled(
        self, terms: Terms, names: Sequence[str], points: Points, time: Float[np.ndarray, " rows"]
    ) -> Terms:
        """A copy of `terms`, with those of the covariates `names` interpolated from the file."""
        terms, columns = terms.copy(), self._columns
        if columns.crs and self._mapping:
            self._check_projection(columns.crs, points)
        if steady := [name for name in names if name not in self._slices]:
            found = read_steady(self.path, columns, steady, points, self._parse_options)
            terms[:, columns.positions(steady)] = found
        if sliced := [name for name in names if name in self._slices]:
            codes = Converter(pd.DataFrame(), self._parse_options).codes
            with naming(self.path), open_netcdf(self.path) as file:
                found = [self._slices[name].at(file, points, time, codes) for name in sliced]
            terms[:, columns.positions(sliced)] = np.column_stack(found)
        return terms
