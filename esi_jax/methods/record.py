"""What the rest of the package knows of a method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
from jax.tree_util import Partial

from esi_jax.head import Head
from esi_jax.head.model import WhitenedHead, origin_of
from esi_jax.methods.filtering import Filtering
from esi_jax.peaks import PeakRule
from esi_jax.runs.run import Clock, Run
from esi_jax.solvers.common import CURRENT
from esi_jax.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Method:
    """A way from whitened sensors to sources. Callers go by these fields, never by the name.

    Attributes:
        name: For labels and messages alone.
        builder: `(head, **options)` to a function `sensors -> sources`.
        citation: How a methods paragraph names it.
        options: The user's.
        run: Its weights, if it was trained.
        allows_for_head_error: Unless told otherwise, it takes a recording's head to be inexact.
        has_learnt_head_error: Its posterior already holds the error of a digitised head.
        for_dipoles: Gives its form for free dipoles in place of folded patches, if it has one.
        for_field_error: Gives its form for fields that are wrong by this share.
        reads_sensors: It may take row i for sensor i. The others get only the noise's components.
        peaks: The rule by which its peaks are read.
        is_truth: It is the oracle, which only a test can answer for.
        filtering: Builds its form for recordings from a head and a widening, if that is a filter.
        on_host: Builds it in NumPy, which compiles nothing, from a head of NumPy's arrays.

    The others are those of `solvers.common.SolverBuilder`.
    """

    name: str
    builder: Callable[..., Any]
    citation: str
    options: Mapping[str, Any] = field(default_factory=dict)
    unit: str = CURRENT
    recording_options: Mapping[str, Any] = field(default_factory=dict)
    is_linear: bool = False
    gives_posterior: bool = False
    picks_orientation: bool = False
    spatial_filters: Callable[..., Any] | None = None
    residual: Callable[..., Any] | None = None
    run: Run | None = None
    allows_for_head_error: bool = False
    has_learnt_head_error: bool = False
    reads_sensors: bool = False
    peaks: PeakRule = field(default_factory=PeakRule)
    is_truth: bool = False
    filtering: Callable[[Head, float], Filtering] | None = None
    for_dipoles: Callable[["Method"], "Method"] | None = None
    for_field_error: Callable[["Method", float], "Method"] | None = None
    on_host: Callable[[Head], Callable[..., Any]] | None = None

    @property
    def gives_currents(self) -> bool:
        """A statistic has no amplitude, and predicts no data."""
        return self.unit == CURRENT

    @property
    def head(self) -> Head | None:
        """The only one that it works on; `None` if any will do."""
        return self.run.head if self.run else None

    @property
    def clock(self) -> Clock | None:
        """The rate and the length of the samples that it was trained on, if it depends on them."""
        return self.run.clock if self.run else None

    @property
    def is_trained_free(self) -> bool:
        """Whether it has learnt on three columns for each source, along x, y and z."""
        return self.run is not None and self.run.orientation == "free"

    @property
    def is_head_specific(self) -> bool:
        return self.head is not None

    @property
    def trained_head(self) -> WhitenedHead | None:
        """`head` in SI units, with its channels' names."""
        if self.head is None:
            return None
        if (origin := origin_of(self.head)) is None:
            raise InputError("this run's head has no channel names; train on make_head's as it is")
        model, whitener = origin.whitened
        return WhitenedHead(replace(model, truth=None, population=None), whitener)

    def with_defaults(self, **options: Any) -> "Method":
        """With these options, unless the user chose others."""
        return replace(self, options=options | dict(self.options))

    def build(self, head: Head) -> Partial:
        """`sensors -> sources` on this head, as a pytree that `apply` takes."""
        with jax.default_matmul_precision("highest"):
            solver = self.builder(head, **self.options)
        return solver if isinstance(solver, Partial) else Partial(solver)
