"""What every scheduled design shares: the proof of its loop, and its look-up table."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Generic, Self, TypeVar, Unpack, cast

import numpy as np

from ..analysis.stability._verdict import Search
from ..core._box import Box
from ..core._text import interval_text
from ..core._types import Array, Span
from ..core._validation import real_array, warn, whole_number
from ..core._work import OutOfTime, Work, current_work, in_time, one_blas_thread
from ..errors import NoCertificateError, ProblemTooLargeError, UnstableError
from ..formula._matrix import Matrices, MatrixFunction, formulas_behind, values_on
from ..lmi._options import SolverOptions, solving, takes_solver_options
from ..lmi._solver import SolverSettings
from ..proof._checker import Certificate, find_doubt
from ..proof._lyapunov import StabilityClaim
from ..proof.algebra._knots import knots
from ..readers._tables import Grid, lookup_table
from ..results._certificate import LyapunovCertificate, certificate_for
from ..results._verdict import StabilityResult, verdict_on
from ..search._grid import grid_rows
from ..system import _analysis
from ..system._adapter import StateSpaceAdapter, System, model_of, system_of
from ..system._model import Model, Parameter, names_text, read_rates
from ..system.fits._answers import CrossCheck
from .state_feedback._request import with_ranges

Schedules = dict[str, MatrixFunction]
# A proof visits every cell.
_MOST_POINTS = 100_000
# A proof holds several copies of the numbers.
_MOST_NUMBERS = 2**24
# The points of one parameter are chosen by the values at these quantiles of each other one.
_ACROSS = (0, 0.5, 1)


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
        search = Search(settings=self.settings)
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
        grid = _read_grid(points, parameters, schedules.values(), model.matrices)
        values = {name: _values_on_grid(M, grid) for name, M in schedules.items()}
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


def _read_grid(
    points: Any,
    parameters: Sequence[Parameter],
    matrices: Collection[MatrixFunction],
    plant: Collection[MatrixFunction],
) -> Grid:
    """Read the ascending points of each of `parameters`, for a table of `matrices`.

    A count goes to the points of any table in them or in the `plant` first. A controller that
    misses those cuts across the plant's kinks, and its proof has a cell for the steps of both.
    """
    names = [parameter.name for parameter in parameters]
    if not names:
        raise ValueError("The design is scheduled on no parameter, so it needs no table.")
    if not isinstance(points, Mapping):
        if len(names) > 1 and not np.isscalar(points):
            raise TypeError(
                f"The design is scheduled on {names_text(parameters)}. Give points as one count, "
                f"or as a dict such as {dict.fromkeys(names, 11)}."
            )
        points = dict.fromkeys(names, points)
    if set(points) != set(names):
        raise ValueError(
            f"points has the keys {list(points)}, but the design is scheduled on {names}. Give a "
            "count or a list of points for each of those, and for no other."
        )
    grid = {parameter.name: _axis(points[parameter.name], parameter) for parameter in parameters}
    count = math.prod(map(len, grid.values()))
    if count > _MOST_POINTS or count * sum(math.prod(M.shape) for M in matrices) > _MOST_NUMBERS:
        raise _too_large(count)
    for name in (name for name in names if np.isscalar(points[name])):
        count, ends = len(grid[name]), grid[name][[0, -1]]
        of_plant, own = _kinks(plant, name, ends), _kinks([*plant, *matrices], name, ends)
        if len(own) > count:
            across = {other: np.unique(np.quantile(x, _ACROSS)) for other, x in grid.items()}
            values = [_values_on_grid(M, across | {name: own}) for M in matrices]
            rows = [np.moveaxis(V, names.index(name), 0).reshape(len(own), -1) for V in values]
            first = of_plant if len(of_plant) <= count else ends
            grid[name] = _thinned(own, np.hstack(rows), first, count)
        elif len(own) > 2:
            grid[name] = _filled(own, count)
    return grid


def _kinks(matrices: Iterable[MatrixFunction], name: str, ends: Array) -> Array:
    """Return the `ends`, and between them the points of each table."""
    found = [x for root in formulas_behind(*matrices) for x in knots(root, name)]
    return np.union1d(np.clip(found, *ends), ends)


def _filled(points: Array, count: int) -> Array:
    """Divide the steps between `points` evenly, so that the longest of all is least."""
    widths, parts = np.diff(points), np.ones(len(points) - 1, dtype=int)
    for _ in in_time(range(count - len(points))):
        parts[np.argmax(widths / parts)] += 1
    steps = zip(pairwise(points), parts, strict=True)
    return np.unique(np.concatenate([np.linspace(*step, n + 1) for step, n in steps]))


def _thinned(points: Array, rows: Array, first: Array, count: int) -> Array:
    """Keep the `first` points, and then each time the point whose row is interpolated worst."""
    sizes = np.abs(rows).max(axis=0)
    rows, is_kept = rows / np.where(sizes > 0, sizes, 1), np.isin(points, first)
    for _ in in_time(range(count - len(first))):
        kept = np.flatnonzero(is_kept)
        step = (np.cumsum(is_kept) - 1).clip(max=len(kept) - 2)
        left, right = kept[step], kept[step + 1]
        share = ((points - points[left]) / (points[right] - points[left]))[:, None]
        errors = np.linalg.norm(rows - (1 - share) * rows[left] - share * rows[right], axis=1)
        is_kept[np.argmax(np.where(is_kept, -1, errors))] = True
    return np.asarray(points[is_kept])


def _too_large(count: int) -> ProblemTooLargeError:
    return ProblemTooLargeError(f"A table of {count} points is too large to prove. Use fewer.")


def _axis(given: Any, parameter: Parameter) -> Array:
    (low, high), name = parameter.span(), parameter.name
    if np.isscalar(given):
        if (
            count := whole_number(given, f"The count of points of {name}", minimum=2)
        ) > _MOST_POINTS:
            raise _too_large(count)
        return np.unique(np.linspace(low, high, count))
    points = real_array(given, f"The points of {name}")
    if points.ndim != 1 or not len(points) or len(np.unique(points)) < len(points):
        raise ValueError(f"The points of {name} must be one list, with no value repeated.")
    if points.min() > low or points.max() < high:
        raise ValueError(
            f"The points of {name} span {interval_text((points.min(), points.max()))}, but the "
            f"design is for {interval_text((low, high))}, and a table never extrapolates. Add "
            "the ends, or design for the shorter range."
        )
    return np.sort(points)


def _values_on_grid(matrix: MatrixFunction, grid: Grid) -> Array:
    """Return `matrix` at every point, with the grid's axes first."""
    box = Box(tuple((x[0], x[-1]) for x in grid.values()), tuple(grid))
    values = values_on(matrix, box, grid_rows(list(grid.values())))
    return np.array(values).reshape(*map(len, grid.values()), *matrix.shape)


def grid_text(grid: Grid) -> str:
    return f"table of {' by '.join(str(len(x)) for x in grid.values())} points"
