"""What every scheduled design shares: the proof of its loop, and its look-up table."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar, Unpack, cast

import numpy as np

from ..analysis.stability._verdict import Search
from ..core._box import Box
from ..core._types import Array, Span
from ..core._validation import warn
from ..core._work import OutOfTime, Work, current_work, one_blas_thread
from ..errors import NoCertificateError, UnstableError
from ..formula._matrix import Matrices, MatrixFunction
from ..lmi._options import SolverOptions, solving, takes_solver_options
from ..lmi._solver import SolverSettings
from ..proof._checker import Certificate, find_doubt
from ..proof._lyapunov import StabilityClaim
from ..readers._tables import Grid, lookup_table
from ..results._certificate import LyapunovCertificate, certificate_for
from ..results._verdict import StabilityResult, verdict_on
from ..system import _analysis
from ..system._adapter import StateSpaceAdapter, System, model_of, system_of
from ..system._model import Model, read_rates
from ..system.fits._answers import CrossCheck
from ._lookup import grid_text, read_grid, values_on_grid
from .state_feedback._request import with_ranges

Schedules = dict[str, MatrixFunction]


@dataclass(frozen=True)
class Prover:
    """Judges loops for the region and the rates of `claim`, which is about their plant."""

    claim: StabilityClaim
    settings: SolverSettings

    def claim_about(self, model: Model) -> StabilityClaim:
        own = model.checked().stability_claim(self.claim.region)
        if not self.claim.scope.has_parameter:
            # A table of a constant names a parameter, but nothing depends on it.
            own = replace(own, scope=replace(own.scope, default_ranges=(), has_parameter=False))
        return own.with_rates(self.claim.on(own.box).rates)

    def verdict(
        self, loop: StateSpaceAdapter, known: Sequence[Certificate] = ()
    ) -> StabilityResult:
        """Judge `loop` on its own range, first by the `known` certificates of a loop like it."""
        if result := self.verdict_by(loop, known):
            return result
        model = model_of(loop)
        claim = self.claim_about(model)
        guess = getattr(known[0], "P", None) if len(known) == 1 and claim.varies else None
        search = Search(settings=self.settings, guess=guess)
        return _analysis.verdict(model, claim, search, current_work())

    def verdict_by(
        self, loop: StateSpaceAdapter, known: Sequence[Certificate]
    ) -> StabilityResult | None:
        """Return the verdict that the Lyapunov matrices in `known` give, if they serve `loop`."""
        if not known:
            return None
        model = model_of(loop)
        claim = self.claim_about(model)
        tried = [
            certificate_for(
                replace(claim.on(Box.spanning(c.interval)), region=c.region), c.P, c.method
            )
            for c in known
            if isinstance(c, LyapunovCertificate)
        ]
        with suppress(OutOfTime), one_blas_thread:
            if claim.is_settled_by(tried) and all(find_doubt(c) is None for c in tried):
                result = verdict_on(claim, "stable", certificates=tuple(tried))
                if model.fit:
                    return CrossCheck(claim, model.original, current_work()).verdict(result)
                return result
        return None


class _Proved(ABC):
    """The fields that each design declares in its own order, and the two steps of tabulating."""

    stability: StabilityResult
    schedule_on: tuple[str, ...]

    @abstractmethod
    def _schedules(self) -> Schedules:
        """Return by name the matrices that a real controller stores."""

    @abstractmethod
    def _with_schedules(self, schedules: Schedules, prover: Prover) -> Self:
        """Return the design with other such matrices, and the verdict on its own loop.

        Whatever else it proves, such as a norm bound, is needed only if that verdict is "stable".
        """


@dataclass(frozen=True, repr=False)
class ScheduledDesign(_Proved, Generic[System]):
    """A design for `plant`, which is held on the design's range. A table has `grid`, `values`."""

    plant: System | None = field(default=None, kw_only=True, compare=False)
    grid: dict[str, Array] | None = field(default=None, kw_only=True, compare=False)
    values: dict[str, Array] | None = field(default=None, kw_only=True, compare=False)

    @property
    def interval(self) -> Span:
        """The range of the parameter that the design is for, or a dict of ranges."""
        return cast(Span, self.stability.interval)

    @takes_solver_options
    def tabulate(self, points: Any, **options: Unpack[SolverOptions]) -> Self:
        """Return the design as a look-up table, with a new proof for the interpolated table.

        The proof is for the design's own range, rate and region. The result's `grid` holds the
        points of each parameter in `schedule_on`, and its `values` each matrix with those axes
        first, as `table` and `scipy.interpolate.RegularGridInterpolator` take them. In discrete
        time, ``values["dt"]`` repeats the sample time at each point, and is -1 for ``dt=True``.

        Parameters
        ----------
        points : int, array_like or dict
            A count of points for each parameter, or the points themselves, which must span the
            range. For several parameters, a dict of either by name. A count is spaced evenly,
            unless the plant holds a table: then it goes to that table's points first.
        solver, solver_options, time_limit, memory_limit
            See :ref:`common-options`.

        Raises
        ------
        UnstableError
            If the loop with this table is not stable. Its ``witness`` tells where.
        NoCertificateError
            If that loop is neither proved nor refuted.

        Examples
        --------
        >>> import control_ppdq as ppdq
        >>> plant = ppdq.pdss([[0, 1], [ppdq.parameter("k", (0, 5)), 0]], [0, 1])
        >>> design = plant.state_feedback_polynomial(rate=1).tabulate(6)
        >>> design.grid["k"], design.values["K"].shape, design.stability.verify()
        (array([0., 1., 2., 3., 4., 5.]), (6, 1, 2), True)
        """
        with solving("tabulate", options) as (settings, work):
            table = self._as_table(points, settings)
        table._require_proof(work)
        if shared := sorted(set(table.grid or ()) & set(table.values or ())):
            warn(
                f"{shared[0]!r} names both a parameter and an array in values, so grid and values "
                "cannot go into one file. Save them apart, or give the parameter another name."
            )
        return table

    def _as_table(self, points: Any, settings: SolverSettings) -> Self:
        """Return the design with tables in it, whatever the verdict on its loop."""
        if self.plant is None:
            raise ValueError("This design does not hold its plant. Design it again to tabulate it.")
        model, schedules = model_of(self.plant), self._schedules()
        parameters = [p for p in model.parameters if p.name in self.schedule_on]
        grid = read_grid(points, parameters, schedules.values(), model.matrices)
        values = {name: values_on_grid(M, grid) for name, M in schedules.items()}
        tables = {
            name: with_ranges(lookup_table(grid, M), model.box, self.schedule_on)
            for name, M in values.items()
        }
        claim = model.stability_claim(self.stability.region, read_rates(self.stability.rate, model))
        design = self._with_schedules(tables, Prover(claim, settings))
        return replace(design, grid=grid, values=values | _time_base(model.dt, grid))

    def _require_proof(self, work: Work) -> None:
        """Raise unless the loop of this table is proved."""
        if verdict := self.stability:
            return
        assert self.grid is not None
        message = f"With a {grid_text(self.grid)}, the design is {verdict}."
        mend = "Use more points, and among them those of any table in the plant."
        if verdict.witness is not None:
            raise UnstableError(f"{message} {mend}", verdict.witness)
        raise NoCertificateError(message if work.expired else f"{message} {mend}")


Design = TypeVar("Design", bound=ScheduledDesign[Any])


def exported_table(design: Design, count: int) -> Design:
    """Tabulate `design` as ``tabulate`` does, but only warn if the proof is undecided."""
    with solving("gain_table", {}) as (settings, work):
        table = design._as_table(count, settings)
    try:
        table._require_proof(work)
    except NoCertificateError as error:
        warn(str(error))
    return table


def _time_base(dt: float | None, grid: Grid) -> dict[str, Array]:
    """Return a sample time as one more stack, under a key that `from_table` reads."""
    if not dt:
        return {}
    # MATLAB writes -1 for a sample time that is not given.
    stack = np.full((*map(len, grid.values()), 1, 1), -1.0 if dt is True else float(dt))
    return {"Ts" if "dt" in grid else "dt": stack}


def scheduled_block(
    plant: System, matrices: Matrices, schedule_on: Sequence[str], **names: Any
) -> System:
    """Return a controller for `plant` that asks only for the parameters that are measured.

    It is what will run, and so no fit, even if it holds the matrices of one.
    """
    model = model_of(plant)
    kept = tuple(p for p in model.parameters if p.name in schedule_on) or model.parameters[:1]
    return system_of(type(plant), Model(matrices, model.dt, kept).with_matrices(matrices), **names)
