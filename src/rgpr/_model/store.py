"""What the public verbs ask of each kind of state: a window, or one of its kin.

A kind subclasses `Store` and registers its `Kind`, a table of plain functions. The verbs check
their arguments and then look the function up, so a new kind needs no change to any of them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

from rgpr._model.batch import Batch
from rgpr._model.field import Field
from rgpr._model.model import Model
from rgpr._support.containers import Names


class Store(eqx.Module):
    """An immutable state of fixed shapes, from which the field can be predicted.

    Attributes:
        size: How many readings it holds.
        time: The latest time it has been told of, or −∞. Its dtype is the store's precision.
        status: The outcome of the last update.
    """

    _model: Model
    size: Int[Array, ""]
    time: Float[Array, ""]
    status: Int[Array, ""]
    # Of the columns of x and y, once a table has shown them. The verbs keep them up.
    _names: tuple[Names, Names] = eqx.field(static=True, default=(None, None), kw_only=True)

    @property
    def model(self) -> Model:
        """The prior. Only `rgpr.refit` can change it."""
        # `tree_at` finds its way through a copy whose leaves are Equinox's own markers.
        if type(self.size).__module__.startswith("equinox"):
            raise ValueError(
                "editing a window's model would leave its factorisation stale: "
                "use rgpr.refit(window, model)"
            )
        return self._model


class Layout(NamedTuple):
    """The shapes of what goes into a store and what comes out."""

    dim: int  # the columns of a point, covariates included
    outputs: tuple[int, ...]  # the shape of one reading
    targets: Float[Array, "targets dim"] | None


@dataclasses.dataclass(frozen=True)
class Kind:
    """The functions of one kind of store. The verb for one that is None raises `TypeError`.

    Arguments arrive checked, and points and times in the store's precision. An update that fails
    returns the store as it was with a status, which the verb raises if it is not traced.
    """

    layout: Callable[[Any], Layout]
    # (store, points or None for the targets, time or None for the store's, noise)
    predict: Callable[[Any, Array | None, Array | None, bool], Field]
    covariance: Callable[[Any, Array, Array | None, bool], Array] | None = None
    append: Callable[[Any, Batch], Any] | None = None
    discard: Callable[[Any, Any], Any] | None = None
    retract: Callable[[Any, Any], Any] | None = None
    refit: Callable[[Any, Model], Any] | None = None
    leave_one_out: Callable[[Any], Field] | None = None
    log_marginal_likelihood: Callable[[Any], Array] | None = None
    # To and from a dict for `archive`. The keys "store", "names", "policy" and "memory" are taken.
    pack: Callable[[Any], dict[str, Any]] | None = None
    unpack: Callable[[dict[str, Any]], Any] | None = None
    classes: tuple[type, ...] = ()  # the dataclasses in that dict, besides the model's


KINDS: dict[type[Store], Kind] = {}


def register(store: type[Store], kind: Kind) -> None:
    KINDS[store] = kind


def kind_of(store: Any) -> Kind:
    if type(store) not in KINDS:
        hint = "; pass its .window" if hasattr(store, "window") else ""
        raise TypeError(f"expected a window from rgpr.init, got {type(store).__name__}{hint}")
    return KINDS[type(store)]


def layout_of(store: Any) -> Layout:
    return kind_of(store).layout(store)


def verb(store: Any, name: str, public_name: str | None = None) -> Callable[..., Any]:
    """The function of that name for this kind of store."""
    if (function := getattr(kind_of(store), name)) is None:
        raise TypeError(f"rgpr.{public_name or name} does not work on a {type(store).__name__}")
    return function
