"""A run's maps, packed to a size that does not grow with the run."""

import base64
import math
import zlib
from typing import Any

import numpy as np
from jaxtyping import Float

from rgpr.tables._mapping.maps import Layout, Map
from rgpr.tables._mapping.planning.targets import Grid
from rgpr.tables._writing.fields import estimates
from rgpr.tables._writing.pictures.view import View

_FIELD_BYTES = 8_000_000  # before Base64 adds a third
_MOST_TARGETS, _FEWEST_TARGETS, _MOST_MAPS = 250_000, 2_000, 5_000
_BLANK = 255
LONGEST_NAME = 80


def packed(data: Any, dtype: str = "<f4") -> str:
    """Bytes or an array, compressed and in Base64."""
    with np.errstate(over="ignore"):
        raw = data if isinstance(data, bytes) else np.asarray(data).astype(dtype).tobytes()
    return base64.b64encode(zlib.compress(raw)).decode()


class Fields:
    """The maps for the report, with each estimate quantised to a byte within its map's range.

    A long run of large maps is thinned: first its targets, and then its times.
    """

    def __init__(self, layout: Layout):
        self.layout, targets = layout, layout.targets
        interval = ["lower", "upper"] if layout.has_interval else ["sd_reading"]
        self.layers = ["mean", "sd", *interval]
        each = _FIELD_BYTES // (len(self.layers) * len(layout.plan.columns.values))
        room = np.clip(each // len(layout.times), _FEWEST_TARGETS, _MOST_TARGETS)
        index, self.stride = np.arange(math.prod(targets.shape)).reshape(targets.shape), 1
        while (kept := index[(slice(None, None, self.stride),) * index.ndim]).size > room:
            self.stride += 1
        self.shape, self.targets = kept.shape, kept.ravel()
        count = int(np.clip(each // kept.size, 1, min(len(layout.times), _MOST_MAPS)))
        self.maps = np.unique(np.linspace(len(layout.times) - 1, 0, count).round().astype(int))
        self._wanted = set(layout.times[self.maps])
        # The means of more regions would crowd out the maps.
        self._most_regions = _FIELD_BYTES // (80 * count * len(layout.plan.columns.values))
        self._codes: list[np.ndarray] = []
        self._ranges: list[np.ndarray] = []
        self._regions: list[np.ndarray] = []

    def add(self, latest: Map) -> None:
        if latest.time in self._wanted:
            values = np.stack([getattr(latest, name).T for name in self.layers], axis=1)
            regions = [latest.region_mean, latest.region_sd] if self.layout.regions else None
            self._keep(values, None if regions is None else np.stack(regions, axis=-1))  # pyright: ignore

    def add_stored(self, time: float, stored: Float[np.ndarray, "estimates targets"]) -> None:
        """Add a map of an earlier run, as its result file has it."""
        if time in self._wanted:
            names = list(estimates(self.layout))
            values = stored.astype(float).reshape(-1, len(names), stored.shape[1])
            self._keep(values[:, [names.index(layer) for layer in self.layers]], None)

    def _keep(
        self,
        values: Float[np.ndarray, "outputs layers targets"],
        regions: Float[np.ndarray, "regions outputs 2"] | None,
    ) -> None:
        values = values[..., self.targets]
        values = np.where(np.isfinite(values), values, np.nan)
        low, high = (f.reduce(values, axis=-1, keepdims=True) for f in (np.fmin, np.fmax))
        shares = (values - low) / np.where(high > low, high - low, 1)
        self._codes.append(np.nan_to_num((_BLANK - 1) * shares, nan=_BLANK).round().astype("u1"))
        self._ranges.append(np.concatenate([low, high], axis=-1))
        if regions is None:
            regions = np.full((len(self.layout.regions), len(values), 2), np.nan)
        self._regions.append(regions[: self._most_regions])

    def contents(self, view: View) -> dict[str, Any]:
        """The maps as the page's script reads them.

        The axes of `codes` are map, value column, layer and target.
        """
        targets, names = self.layout.targets, None
        grid = None
        if isinstance(targets, Grid):
            grid = {"rows": self.shape[0], "columns": self.shape[1]}
            grid["step"] = self.stride * targets.spacing
        elif targets.names is not None:
            names = [str(name)[:LONGEST_NAME] for name in targets.names[self.targets]]
        points = targets.nodes if isinstance(targets, Grid) else view.on_map(targets.points)
        return {
            "layers": self.layers,
            "grid": grid,
            "names": names,
            "points": packed(points[self.targets], "<f8"),
            "codes": packed(self._codes, "u1"),
            "ranges": packed(self._ranges, "<f8"),
            "regions": [r.name[:LONGEST_NAME] for r in self.layout.regions[: self._most_regions]],
            "regionMeans": packed(self._regions),
        }

    def note(self) -> str | None:
        parts = [f"one place in {self.stride} along each axis"] * (self.stride > 1)
        if len(self.maps) < len(self.layout.times):
            parts.append(f"{len(self.maps):,} of the {len(self.layout.times):,} maps")
        if self._most_regions < len(self.layout.regions):
            parts.append(f"{self._most_regions:,} of the {len(self.layout.regions):,} regions")
        return " and ".join(parts) or None
