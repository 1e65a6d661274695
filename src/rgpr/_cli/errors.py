"""Ending a command with a message in place of a traceback."""

import contextlib
import sys
from collections.abc import Iterator

_NO_MEMORY = "Error: out of memory: lower --window or raise --spacing"


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        sys.exit(f"Error: {cause}")
    except ValueError as error:
        sys.exit(f"Error: {error}")
    except MemoryError:
        sys.exit(_NO_MEMORY)
    except RuntimeError as error:
        # XLA and netCDF4 have no narrower types for a full memory and a full disk.
        if "out of memory" in str(error).lower():
            sys.exit(_NO_MEMORY)
        if str(error).startswith("NetCDF"):
            sys.exit(f"Error: {error}: is the disk full, or the file damaged?")
        raise
