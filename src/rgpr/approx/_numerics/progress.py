"""Progress bars that the innermost loops can advance without being handed one."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from tqdm.auto import tqdm

_bar: ContextVar[tqdm | None] = ContextVar("bar", default=None)


@contextlib.contextmanager
def stage(description: str, shown: bool) -> Iterator[None]:
    """Count on standard error the rows that the block works through."""
    if not shown:
        yield
        return
    with tqdm(desc=description, unit=" rows", unit_scale=True) as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def advance(rows: int) -> None:
    if (bar := _bar.get()) is not None:
        bar.update(rows)
