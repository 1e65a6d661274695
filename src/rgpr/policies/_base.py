"""What a step asks of a policy."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from rgpr._support.checks import is_traced, whole_number
from rgpr._window.diagnostics import InSample
from rgpr._window.innovation import Innovation
from rgpr._window.state import Window
from rgpr._window.update import Decision, Examination


class Count(eqx.Module):
    """A size that stays static under `jit` if it was a plain number, and can be swept if not."""

    most: int | None = eqx.field(static=True)  # None if it was given traced
    swept: Int[Array, "*sweep"] | None

    def __init__(self, name: str, value: Any):
        if not is_traced(value) and np.ndim(value) == 0:
            self.most, self.swept = whole_number(name, value), None
            return
        self.swept = jnp.asarray(value)
        if not jnp.issubdtype(self.swept.dtype, jnp.integer):
            raise TypeError(f"{name} must be whole numbers, got {self.swept.dtype}")
        self.most = (
            None if is_traced(value) else max(whole_number(name, v) for v in np.ravel(value))
        )

    @property
    def value(self) -> Any:
        return self.most if self.swept is None else self.swept


class Verdict(eqx.Module):
    decision: Decision
    memory: Any = None
    alarm: Bool[Array, ""] | None = None  # None leaves it to `misfit_alarm`
    monitor: Any = None


class Policy(eqx.Module):
    """Base class of the policies, which hold settings only. What changes is in their memory."""

    @abc.abstractmethod
    def capacity(self, batch_size: int) -> int | None:
        """The room it needs, or None if that depends on a traced setting."""

    @abc.abstractmethod
    def is_valid(self, capacity: int) -> Bool[ArrayLike, ""]:
        """Are the settings in range, for a window of this capacity?"""

    @abc.abstractmethod
    def limit(self, window: Window) -> Int[ArrayLike, ""]:
        """How many of the window's readings it would hold, had it been in charge all along."""

    @abc.abstractmethod
    def decide(
        self, memory: Any, window: Window, seen: Examination, innovation: Innovation
    ) -> Verdict: ...

    def most_removed(self, batch_size: int, capacity: int) -> int:
        """A bound on the readings it drops in one step, which sets the step's cost."""
        return batch_size

    def first_memory(self, window: Window) -> Any:
        return None

    def review(self, memory: Any, alarm: Bool[Array, ""]) -> Any:
        """The memory to carry on, given this step's alarm."""
        return memory

    def misfit_alarm(self, fit: InSample) -> Bool[Array, "*steps"]:
        return fit.exceeds(deviations=2.0)
