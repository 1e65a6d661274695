"""Refusing, before any work, a run that memory or disk cannot hold."""

import shutil
from pathlib import Path

import psutil

_WORKING_MAPS = 6


def check_memory(model_bytes: int, cure: str, numbers_per_map: int, maps_kept: int) -> None:
    """`cure` is what would make the model smaller."""
    # Maps that are kept are copied once more, when they are stacked.
    map_bytes = 8 * numbers_per_map * (_WORKING_MAPS + 2 * maps_kept)
    if model_bytes + map_bytes > (free := _free_memory()):
        cure = cure if model_bytes > map_bytes else "raise --spacing or --every"
        raise ValueError(
            f"the run needs about {(model_bytes + map_bytes) / 1e9:.1f} GB of memory, "
            f"but {free / 1e9:.1f} GB is free: {cure}"
        )


def check_disk(path: Path, needed: int) -> None:
    free = shutil.disk_usage(path.parent).free
    if needed > free:
        raise ValueError(
            f"{path} needs about {needed / 1e9:.1f} GB, but {free / 1e9:.1f} GB is free: "
            "raise --spacing or --every"
        )


def _free_memory() -> int:
    free = psutil.virtual_memory().available
    # psutil reports the host's memory, which a container may not be allowed to use.
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (limit := container.read_text().strip()).isdigit():
        free = min(free, int(limit))
    return free
