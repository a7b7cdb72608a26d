"""The public system class. Each method reads its arguments and hands over."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, Unpack

import control
import numpy as np

from .. import _validation
from .._validation import as_interval, one_of, positive_number, whole_number
from .._work import Work
from ..design.state_feedback._plant import Request
from ..design.state_feedback._schedule import METHODS, Designer
from ..domain._domain import StabilityDomain
from ..expressions._canonical_forms import second_order
from ..expressions._operands import as_formulas
from ..expressions._reading import signal_names
from ..expressions._tables import tabulated_system
from ..lmi._options import SolverOptions, solving, takes_solver_options
from ..norms._bounds import NormBounds
from ..papers._degree_bound import degree_bound
from ..proof._lyapunov import LyapunovCertificate
from ..proof._norms import NormClaim
from ..proof._results import StabilityResult
from ..regions import Region
from ..stability._verdict import Search
from . import _analysis, _connections, _operators
from ._adapter import StateSpaceAdapter, model_of, system_of
from ._design import read_weight, state_feedback
from ._feedback import StateFeedback
from ._fit_answers import require_valid_fit
from ._fitting import fit_model, read_goal, sampled
from ._lifting import AffineLift, lifted
from ._model import Model
from ._operators import binary, transformed
from ._parameter import DEFAULT_INTERVAL, DEFAULT_PARAMETER, Parameter
from ._scheduling import scheduled

# The default errors of a fit. A sampled model's poles crowd near 1, so it needs more digits.
_FIT_TOLERANCE = 1e-8
_SAMPLING_TOLERANCE = 1e-10
# Each sample is a python-control system, so more would take long and fill the memory.
_MOST_SAMPLES = 100_000


class ParameterDependentStateSpace(StateSpaceAdapter):
    """A linear system whose matrices are polynomials in one parameter ρ.

    It is a `control.StateSpace`. Sums, products, `control.feedback` and indexing keep the
    dependence on ρ. Functions that need one LTI system raise `ParameterNotFixedError`, unless
    `nominal` is set.

    Parameters
    ----------
    A, B, C, D : matrix
        Each is a constant, a sequence of coefficients from the lowest power up, a
        `PolynomialMatrix`, a nested list of scalar polynomials, or a SymPy matrix in one
        symbol. Without `B` there is one zero input; without `C` the output is the state.
        A flat `B` is a column and a flat `C` a row, unless `A` is flat too: then there is one
        state, and all three list coefficients. `A` alone may also be a python-control system.
    dt : float, True or None
        0 for continuous time, else the sampling period, as in python-control.
    interval : (float, float)
        The closed range of ρ that calls use by default.
    parameter : str
        The name of ρ in messages, in plots and in ``params``.
    nominal : float, optional
        The value at which python-control's functions may take the system as an LTI one.
    **names
        python-control's ``inputs``, ``outputs``, ``states`` and ``name``.

    Examples
    --------
    >>> A0, A1 = [[0, 1], [-2, -1]], [[0, 0], [-1, 0]]
    >>> spring = pdss([A0, A1], [0, 1], [1, 0], interval=(0, 10), parameter="k")
    >>> print(spring.matrices.A)
    [[     0    1]
     [-2 - k   -1]]
    >>> float(spring.at(2).dcgain())
    0.25
    """

    @classmethod
    def from_table(cls, grid: Any, systems: Any, **options: Any) -> Self:
        """Interpolate a table of systems multi-linearly. Proofs cover it between the points too.

        Parameters
        ----------
        grid : dict
            ``{name: points}``, as for `table`. If `systems` is a dict or a loaded file, the names
            alone will do.
        systems : list, dict or tuple
            A `control.StateSpace` for each point, nested in the grid's order or keyed by the
            point; or the stacks ``(A, B, C, D)``; or a loaded file that holds those. The states
            must mean the same at every point. See :ref:`formulas`.
        **options
            As for the class. The time base and signal names default to the systems'.

        Examples
        --------
        >>> import control as ct
        >>> lags = [ct.ss(-1, 1, 1, 0), ct.ss(-3, 1, 1, 0)]
        >>> ParameterDependentStateSpace.from_table({"v": [10, 20]}, lags).at(15).A
        array([[-2.]])
        """
        matrices, options = tabulated_system(grid, systems, options)
        return cls(*matrices, **options)

    @classmethod
    def from_second_order(cls, M: Any, C: Any, K: Any, B: Any = None, **options: Any) -> Self:
        """Make the system ``M q'' + C q' + K q = B u``, whose states and outputs are ``(q, q')``.

        Parameters
        ----------
        M, C, K, B : matrix
            Constants, formulas, polynomials or SymPy's matrices. A scalar stands for that multiple
            of the identity. `M` must be invertible on the range; its inverse is not rounded.
            Without `B` there is one zero input.
        **options
            As for the class.

        Examples
        --------
        >>> from control_ppdq import parameter
        >>> mass = ParameterDependentStateSpace.from_second_order(parameter("m", (1, 3)), 1, 4)
        >>> mass.at(2).A
        array([[ 0. ,  1. ],
               [-2. , -0.5]])
        """
        given = {"M": M, "C": C, "K": K} | ({} if B is None else {"B": B})
        formulas, options = as_formulas(given, options)
        return cls(*second_order(*formulas), **options)

    @classmethod
    def fit(
        cls,
        model: Callable[[float], Any] | Mapping[float, Any],
        interval: Sequence[float] | None = None,
        *,
        degree: int | None = None,
        tol: float = _FIT_TOLERANCE,
        parameter: str = DEFAULT_PARAMETER,
        nominal: float | None = None,
        **names: Any,
    ) -> Self:
        """Fit a polynomial model to a function of the parameter, or to a table of systems.

        This is for a black box. A function that takes a named `parameter` needs no fit, and nor
        does a table: `pdss`, `pdtf` and `from_table` give proofs about the model itself.

        Proofs concern the fit, on the fitted range alone, and every result says so. Witnesses
        are confirmed on `model` itself. `fit_error` is the largest error of any entry at a sample
        point, relative to that entry's size there. For a table those points are its keys, so the
        error between them is not known. See :ref:`fits`.

        Parameters
        ----------
        model : callable or mapping
            ``ρ -> system``, or ``{ρ: system}``. Each is a `control.StateSpace` whose states mean
            the same at every value, a state matrix, a tuple ``(A, B, C, D)``, or a
            `control.TransferFunction`, which is put in controllable canonical form.
        interval : (float, float)
            The range to fit. For a table it defaults to the span of the keys.
        degree : int, optional
            The degree; by default the lowest that meets `tol`. Given without `tol`, it accepts
            whatever error results.
        tol : float
            The `fit_error` to reach. A fit that misses it warns, and its verdicts are undecided.
        parameter, nominal, **names
            As for the class. Signal names default to the model's.

        Examples
        --------
        >>> import control as ct
        >>> lag = ParameterDependentStateSpace.fit(lambda v: ct.ss(-1 / v, 1, 1, 0), (2, 5))
        >>> abs(lag.at(3).A.item() + 1 / 3) < 1e-8
        True
        """
        goal = read_goal(degree, tol, _FIT_TOLERANCE)
        span = None if interval is None else as_interval(interval)
        matrices, fit, original, example = fit_model(model, span, goal)
        rho = Parameter().with_options(parameter, span or fit.interval, nominal)
        fitted = Model(matrices, example.dt, rho, fit, original)
        return system_of(cls, fitted, **(signal_names(example) | names))

    def samples(self, count: int = 5) -> list[control.StateSpace]:
        """Return the systems at `count` evenly spaced values, from end to end of `interval`."""
        if whole_number(count, "count", minimum=1) > _MOST_SAMPLES:
            raise ValueError(
                f"count is {count}; the limit is {_MOST_SAMPLES}. Evaluate .matrices instead."
            )
        low, high = self.interval
        points = np.linspace(low, high, count) if count > 1 else [low / 2 + high / 2]
        return [self.at(rho) for rho in points]

    __add__, __radd__ = binary("add"), binary("add", reflected=True)
    __sub__, __rsub__ = binary("sub"), binary("sub", reflected=True)
    __mul__, __rmul__ = binary("mul"), binary("mul", reflected=True)

    def __neg__(self) -> Self:
        return transformed(self, _connections.negate)

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, control.StateSpace):
            return self * type(self)(other, dt=other.dt) ** -1
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Any:
        return (self**-1).__rmul__(other)

    def __pow__(self, exponent: Any) -> Self:
        return _operators.power(self, exponent)

    def __getitem__(self, key: Any) -> Self:
        return _operators.select(self, key)

    def feedback(self, other: Any = 1, sign: float = -1, **names: Any) -> Any:
        """Close a loop through `other`, as `control.feedback`; `sign` -1 is negative feedback."""
        return _operators.feedback(self, other, sign, names)

    def append(self, other: Any) -> Self:
        """Return this system and `other` side by side, as `control.append`."""
        return _operators.append(self, other)

    def sample(
        self,
        Ts: float,
        method: str = "zoh",
        alpha: float | None = None,
        prewarp_frequency: float | None = None,
        name: str | None = None,
        copy_names: bool = True,
        *,
        degree: int | None = None,
        tol: float = _SAMPLING_TOLERANCE,
        **names: Any,
    ) -> Self:
        """Convert to discrete time, as `control.c2d` does, keeping the dependence.

        ``method="euler"`` gives the exact polynomial. Any other method is fitted on `interval`,
        with `degree` and `tol` as in `fit`, and the result has a `fit_error`.
        """
        if not self.isctime():
            raise ValueError(f"The system is already discrete, with dt={self.dt}.")
        Ts = positive_number(Ts, "Ts")
        names = (signal_names(self) if copy_names else {}) | names
        names |= {"name": name} if name else {}
        if method in ("euler", "forward_diff") or (method == "gbt" and alpha == 0):
            return transformed(self, partial(_connections.forward_euler, step=Ts), dt=Ts, **names)
        goal = read_goal(degree, tol, _SAMPLING_TOLERANCE)
        model = sampled(self, (Ts, method, alpha, prewarp_frequency), goal)
        return system_of(type(self), model, **names)

    def scheduled(
        self, rho: Any = None, *, dt: float | None = None, **names: Any
    ) -> control.NonlinearIOSystem:
        """Return the system with a varying parameter, for python-control to simulate.

        It warns once if the parameter leaves `interval`.

        Parameters
        ----------
        rho : callable or (timepts, values), optional
            The parameter as a function of time, or as samples to interpolate linearly.
            Without it, the parameter is one more input, the last.
        dt : float, optional
            Step a continuous system by matrix exponentials on this grid, holding the input
            over each step. Unlike python-control's integrator, this cannot step over a pulse.
        **names
            python-control's ``inputs``, ``outputs``, ``states`` and ``name``.

        Examples
        --------
        >>> import control as ct
        >>> import numpy as np
        >>> decay = pdss([0, -1], interval=(0, 1)).scheduled(lambda t: t, dt=0.01)
        >>> response = ct.forced_response(decay, np.linspace(0, 1, 101), initial_state=1)
        >>> bool(np.isclose(response.outputs[-1], np.exp(-1 / 2)))
        True
        """
        return scheduled(self, rho, dt, names)

    def lift_to_affine(self, interval: Sequence[float] | None = None) -> AffineLift[Self]:
        """Return an affine system on [-1, 1] that is stable exactly when this one is on `interval`.

        Each step doubles the states and halves the degree (Tsiotras and Bliman). Lifting keeps
        the poles for a constant parameter. It keeps neither the input-output behaviour nor
        stability under variation. An affine system is only renormalized.
        """
        return lifted(self, interval)

    @takes_solver_options
    def robust_stability(
        self,
        interval: Sequence[float] | None = None,
        *,
        region: Region | None = None,
        rate: float = 0,
        method: str = "auto",
        degree: int | None = None,
        **options: Unpack[SolverOptions],
    ) -> StabilityResult:
        """Prove stability for every parameter value in an interval, or find one that fails.

        Parameters
        ----------
        interval, region, rate
            The question; see :ref:`common-options`.
        method : str
            ``"auto"``, ``"interpolation"``, ``"lmi"``, ``"dg"``, ``"bliman"``,
            ``"bliman-structured"`` or ``"adjugate"``; see :ref:`methods`.
        degree : int, optional
            The highest degree of Lyapunov matrix to try. With it, the proof is one polynomial.
        solver, solver_options, time_limit, memory_limit
            See :ref:`common-options`.

        Returns
        -------
        StabilityResult
            True only if stability is proved.

        Examples
        --------
        >>> import numpy as np
        >>> import control_ppdq as ppdq
        >>> rho = ppdq.parameter()
        >>> sys = ppdq.pdss([[0, 1], [-2 - rho, -1]])
        >>> sys.robust_stability((0, 10))
        stable for constant rho in [0, 10], proved
        >>> witness = sys.robust_stability((-4, 10)).witness
        >>> bool(np.isclose(np.linalg.eigvals(sys.at(witness.rho).A), witness.pole).any())
        True
        """
        model = model_of(self)
        with solving("robust_stability", options) as (settings, work):
            search = Search(method, degree, 0, settings)
            return _analysis.verdict(model, model.claim(interval, region, rate), search, work)

    @takes_solver_options
    def lyapunov_certificate(
        self,
        interval: Sequence[float] | None = None,
        *,
        degree: int | None = None,
        region: Region | None = None,
        rate: float = 0,
        method: str = "auto",
        min_degree: int = 0,
        **options: Unpack[SolverOptions],
    ) -> LyapunovCertificate:
        """Return one polynomial Lyapunov matrix that proves stability on the whole interval.

        Parameters
        ----------
        interval, region, rate
            The question; see :ref:`common-options`.
        degree : int, optional
            An upper limit on the degree of P.
        method : str
            As for `robust_stability`. ``"lmi"`` finds the lowest degree.
        min_degree : int
            Where an LMI method starts. Set it to `degree` to solve at that degree alone.
        solver, solver_options, time_limit, memory_limit
            See :ref:`common-options`.

        Raises
        ------
        UnstableError
            If the system is unstable or marginal at some value.
        NoCertificateError
            If no certificate exists at that degree, or none was found.

        Examples
        --------
        >>> import numpy as np
        >>> import control_ppdq as ppdq
        >>> sys = ppdq.pdss([[0, 1], [-2 - ppdq.parameter(), -1]], interval=(0, 10))
        >>> certificate = sys.lyapunov_certificate(method="lmi")
        >>> certificate
        Lyapunov certificate of degree 1 (lmi) for constant rho in [0, 10]
        >>> A, P = sys.at(7).A, certificate.P(7)
        >>> bool(np.linalg.eigvalsh(A.T @ P + P @ A).max() < 0)
        True
        """
        model = model_of(self)
        with solving("lyapunov_certificate", options) as (settings, work):
            search = Search(method, degree, min_degree, settings)
            return _analysis.certificate(model, model.claim(interval, region, rate), search, work)

    def stability_domain(
        self,
        within: Sequence[float] | None = None,
        *,
        region: Region | None = None,
        time_limit: float = _validation.DEFAULT_TIME_LIMIT,
        memory_limit: float = _validation.DEFAULT_MEMORY_LIMIT,
    ) -> StabilityDomain:
        """Return every interval of constant parameter values on which the system is stable.

        Parameters
        ----------
        within : (float, float), optional
            The range to search, whose ends may be infinite; the whole real line by default.
            The intervals are clipped to it.
        region, time_limit, memory_limit
            See :ref:`common-options`.

        Examples
        --------
        >>> import control_ppdq as ppdq
        >>> domain = ppdq.pdss(-((ppdq.parameter() - 0.25) ** 2)).stability_domain()
        >>> list(domain)
        [(-inf, 0.25), (0.25, inf)]
        >>> 0.25 in domain
        False
        """
        span = (-math.inf, math.inf)
        if within is not None:
            span = as_interval(within, "within", infinite=True)
        if span[0] == span[1]:
            raise ValueError("within is one point. Ask robust_stability() about a single value.")
        model = model_of(self)
        claim = replace(model.claim(None, region), interval=span)
        memory_limit = positive_number(memory_limit, "memory_limit", infinite=True)
        with Work("stability_domain", time_limit) as work:
            return _analysis.domain(model, claim, memory_limit, work)

    def lyapunov_degree_bound(self) -> int:
        """Return a degree of P that is enough on any interval of stability.

        This is ``m_s`` of Theorem 2.1 for an affine A, and ``m_p`` of Theorem 5.1 otherwise
        (Zhang, Tsiotras and Iwasaki). Far lower degrees usually do. Above 40 states, the
        nullity in ``m_p`` is replaced by a lower bound, which is exact for generic matrices.
        """
        if model_of(self).claim().discrete:
            raise ValueError(
                "The degree bound is for continuous time. In discrete time, "
                'lyapunov_certificate(method="lmi") finds the lowest degree.'
            )
        return degree_bound(self.matrices.A)

    @takes_solver_options
    def worst_case_norm(
        self,
        interval: Sequence[float] | None = None,
        *,
        p: str | float = "inf",
        rate: float = 0,
        rtol: float = 1e-3,
        degree: int | None = None,
        **options: Unpack[SolverOptions],
    ) -> NormBounds:
        """Bound the largest H∞ or H2 norm over an interval from both sides.

        Parameters
        ----------
        interval, rate
            See :ref:`common-options`. With a `rate`, the upper bound is on the induced L2
            gain, the lower one is still a frozen norm, and the two need not meet.
        p : {"inf", 2}
            The norm, as in `control.norm`.
        rtol : float
            The relative gap to reach between the bounds.
        degree : int, optional
            With a `rate`, the degree of the storage function. By default it is 4, 2 or 1, by
            size, and is doubled if that gives no bound.
        solver, solver_options, time_limit, memory_limit
            See :ref:`common-options`.

        Raises
        ------
        UnstableError
            If the system is unstable or marginal at some value.

        Examples
        --------
        >>> import control_ppdq as ppdq
        >>> lag = ppdq.pdss(-ppdq.parameter(), 1, 1, interval=(0.5, 3))
        >>> bounds = lag.worst_case_norm()
        >>> round(bounds.lower, 9), bounds.rho, bounds.upper <= 2.002, bounds.verify()
        (2.0, 0.5, True, True)
        """
        if not isinstance(p, str | int | float) or p not in ("inf", math.inf, 2, "2"):
            raise ValueError(f'p must be "inf" or 2, but is {p!r}.')
        model = model_of(self)
        stability = model.claim(interval, None, rate)
        if stability.rate and float(p) == 2:
            raise ValueError('The H2 norm is for a constant parameter. With a rate, use p="inf".')
        if degree is not None and not stability.rate:
            raise ValueError("degree applies with a rate only. Leave it out.")
        question = (stability.interval, float(p), stability.discrete, stability.rate)
        claim = NormClaim(model.matrices, *question, self.parameter, model.fit)
        rtol = positive_number(rtol, "rtol")
        degree = None if degree is None else whole_number(degree, "degree")
        with solving("worst_case_norm", options) as (settings, work):
            search = Search("lmi", degree, 0, settings)
            return _analysis.norm_bounds(model, claim, rtol, search, work)

    @takes_solver_options
    def state_feedback_polynomial(
        self,
        interval: Sequence[float] | None = None,
        *,
        degree: int | None = None,
        Q: Any = None,
        R: Any = None,
        region: Region | None = None,
        rate: float = 0,
        method: str = "auto",
        **options: Unpack[SolverOptions],
    ) -> StateFeedback[Self]:
        """Design a gain schedule ``u = -K(ρ)x``, and prove its closed loop.

        By default the gain has the lowest degree found whose LQR cost stays within 5% of the
        pointwise optimum.

        Parameters
        ----------
        interval, region, rate
            What to prove of the closed loop; see :ref:`common-options`.
        degree : int, optional
            A hard limit on the degree of K, which outranks the cost. 0 asks for a constant gain.
        Q, R : array_like, optional
            The LQR weights on state and input: matrices, diagonals or numbers. Identity by default.
        method : {"auto", "lqr", "lmi", "adjugate"}
            See :ref:`methods`.
        solver, solver_options, time_limit, memory_limit
            See :ref:`common-options`.

        Raises
        ------
        NotStabilizableError
            If at some value the input cannot move a pole that must move.
        NoCertificateError
            If no gain was found, which does not show that none exists.

        Examples
        --------
        >>> import control_ppdq as ppdq
        >>> plant = ppdq.pdss([[0, 1], [ppdq.parameter(), 0]], [0, 1], interval=(0, 5))
        >>> design = plant.state_feedback_polynomial()
        >>> design.degree, design.cost_ratio <= 1.05, design.stability.verify()
        (1, True, True)
        """
        claim = model_of(self).claim(interval, region, rate)
        Q, R = read_weight(Q, "Q", self.nstates, False), read_weight(R, "R", self.ninputs, True)
        degree = None if degree is None else whole_number(degree, "degree")
        method = one_of(method, "method", METHODS)
        with solving("state_feedback_polynomial", options) as (settings, work):
            require_valid_fit(claim)
            designer = Designer(Request(claim, self.matrices.B, Q, R), degree, settings, work)
            return state_feedback(self, designer, method)


def pdss(
    A: Any,
    B: Any = None,
    C: Any = None,
    D: Any = None,
    dt: float | bool | None = 0,
    *,
    interval: Sequence[float] = DEFAULT_INTERVAL,
    parameter: str = DEFAULT_PARAMETER,
    nominal: float | None = None,
    **names: Any,
) -> ParameterDependentStateSpace:
    """Make a `ParameterDependentStateSpace`, which describes the arguments.

    ``pdss(sys, ...)`` wraps an LTI system, or copies a parameter-dependent one with other
    settings.
    """
    return ParameterDependentStateSpace(
        A, B, C, D, dt, interval=interval, parameter=parameter, nominal=nominal, **names
    )
