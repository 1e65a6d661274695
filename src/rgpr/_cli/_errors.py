"""Ending a command with a message in place of a traceback."""

import contextlib
import sys
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        sys.exit(f"Error: {cause}")
    except ValueError as error:
        sys.exit(f"Error: {error}")
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "memory" not in str(error).lower():
            raise
        sys.exit("Error: out of memory: lower --window or raise --spacing")
