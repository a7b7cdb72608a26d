"""The public system class. Each method reads its arguments and hands over."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, Self, Unpack

import control
import numpy as np

from ..analysis.domain._result import StabilityDomain
from ..analysis.norms._bounds import NormBounds
from ..analysis.norms._disk_margin import DiskMargin
from ..analysis.rates._margin import RateMargin
from ..analysis.stability._margin import StabilityMargin
from ..analysis.stability._verdict import Search
from ..core import _validation
from ..core._box import DEFAULT_RANGE
from ..core._validation import as_interval, one_of, positive_number, real_number, whole_number
from ..core._work import Work
from ..design._problem import read_design_goal, read_noises, read_weights, state_feedback
from ..design.hinfinity._result import HinfController, hinfsyn
from ..design.observer._design import observer, output_feedback
from ..design.observer._result import Observer, OutputFeedback
from ..design.state_feedback._design import METHODS
from ..design.state_feedback._result import StateFeedback
from ..formula._matrix_algebra import required_polynomial
from ..lmi._options import SolverOptions, solving, takes_solver_options
from ..modeling._parametric import with_system
from ..papers._zhang_tsiotras_iwasaki import degree_bound
from ..readers._canonical_forms import second_order
from ..readers._frames import aligned_coordinates
from ..readers._reading import as_formulas, signal_names, stand_ins_of
from ..readers._tables import tabulated_system
from ..regions import Region
from ..results._certificate import LyapunovCertificate
from ..results._verdict import StabilityResult
from ..system import _analysis, _connections, _diagrams, _operators
from ..system._adapter import (
    DEFAULT_DT,
    StateSpaceAdapter,
    model_of,
    read_time_base,
    standing_in,
    system_of,
)
from ..system._lifting import AffineLift, lifted
from ..system._model import Model, TimeBase, read_rates
from ..system._operators import binary, transformed
from ..system._parameter import (
    DEFAULT_PARAMETER,
    Parameter,
    Ranges,
    by_name,
    read_center,
    with_options,
)
from ..system._sampling import SAMPLING_TOLERANCE, Method, discretized
from ..system._scheduling import scheduled
from ..system.fits._fitting import fit_model, read_goal

# The default error of a fit.
_FIT_TOLERANCE = 1e-8
# Each sample is a python-control system, so more would take long and fill the memory.
_MOST_SAMPLES = 100_000


class ParameterDependentStateSpace(StateSpaceAdapter):
    """A linear system whose matrices are formulas in parameters, or polynomials in one, ρ.

    It is a `control.StateSpace`. Sums, products, `control.feedback` and indexing keep the
    dependence. Functions that need one LTI system raise `ParameterNotFixedError`, unless
    `nominal` is set.

    Parameters
    ----------
    A, B, C, D : matrix
        Each is a constant, a `ParametricMatrix`, a `PolynomialMatrix`, a nested list of such
        scalars, a SymPy matrix, or a sequence of coefficients from the lowest power up.
        Without `B` there is one zero input; without `C` the output is the state.
        A flat `B` is a column and a flat `C` a row, unless `A` is flat too: then there is one
        state, and all three list coefficients. `A` alone may also be a python-control system.
    dt : float, True or None
        0 for continuous time, else the sampling period, as in python-control. If it is left out,
        a static gain has ``None`` and joins either kind of system. It never discretizes.
    E : matrix, optional
        The invertible matrix of ``E x' = Ax + Bu``. Proofs are about that equation.
    interval : (float, float) or dict
        The closed range that calls use by default, or ``{name: (low, high)}``. It overrides the
        ranges that named parameters were given.
    parameter : str
        The name of the only parameter, in messages, in plots and in ``params``.
    nominal : float or dict, optional
        The values at which python-control's functions may take the system as an LTI one.
    **names
        python-control's ``inputs``, ``outputs``, ``states`` and ``name``.

    See Also
    --------
    pdss, pdtf, parameter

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
            ``{name: points}``, as for `table`. If `systems` holds the points, the names alone
            will do.
        systems : list, dict, tuple or DataFrame
            A `control.StateSpace`, a tuple ``(A, B, C, D)`` or a struct for each point, nested in
            the grid's order or keyed by the point; or the stacks ``(A, B, C, D)``; or a file from
            ``np.load``, ``loadmat`` or h5py. Each key of a file is read, refused, or named in a
            warning. The states must mean the same at every point. See :ref:`tables`.
        **options
            As for the class. The time base and signal names default to the systems'.

        See Also
        --------
        table : Interpolate one matrix.
        fit : For a function that takes only numbers.

        Examples
        --------
        >>> import control as ct
        >>> lags = [ct.ss(-1, 1, 1, 0), ct.ss(-3, 1, 1, 0)]
        >>> ParameterDependentStateSpace.from_table({"v": [10, 20]}, lags).at(15).A
        array([[-2.]])
        """
        matrices, dt, options = tabulated_system(grid, systems, options)
        if dt is not None:
            options["dt"] = read_time_base(options.get("dt"), dt)
        return standing_in(cls(*matrices, **options), *stand_ins_of(systems))

    @classmethod
    def from_second_order(cls, M: Any, C: Any, K: Any, B: Any = None, **options: Any) -> Self:
        r"""Make :math:`M\ddot q + C\dot q + Kq = Bu`, with states and outputs :math:`(q, \dot q)`.

        Parameters
        ----------
        M, C, K, B : matrix
            Constants, formulas, polynomials or SymPy's matrices. A scalar stands for that multiple
            of the identity. `M` must be invertible on the range; its inverse is not rounded.
            Without `B` there is one zero input.
        **options
            As for the class. The system is in continuous time; `sample` discretizes it.

        See Also
        --------
        pdss : Takes a mass matrix as `E`.

        Examples
        --------
        >>> from control_ppdq import parameter
        >>> mass = ParameterDependentStateSpace.from_second_order(parameter("m", (1, 3)), 1, 4)
        >>> mass.at(2).A
        array([[ 0. ,  1. ],
               [-2. , -0.5]])
        """
        given = {"M": M, "C": C, "K": K} | ({} if B is None else {"B": B})
        formulas, options = as_formulas(aligned_coordinates(given), options)
        options["dt"] = read_time_base(options.get("dt"), own=0)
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

        See Also
        --------
        from_table, pdss

        Examples
        --------
        >>> import control as ct
        >>> lag = ParameterDependentStateSpace.fit(lambda v: ct.ss(-1 / v, 1, 1, 0), (2, 5))
        >>> abs(lag.at(3).A.item() + 1 / 3) < 1e-8
        True
        """
        goal = read_goal(degree, tol, _FIT_TOLERANCE)
        span = None if interval is None else as_interval(interval)
        matrices, fit, original, example = fit_model(model, span, goal, parameter)
        rho = with_options((Parameter(),), parameter, span or fit.interval, nominal)
        fitted = Model(matrices, example.dt, rho, fit, original, stand_ins_of(example))
        # As in the constructor, bare matrices are in continuous time unless dt is given.
        defaults = {"dt": 0} if example.dt is None and example.nstates else {}
        return system_of(cls, fitted, **(signal_names(example) | defaults | names))

    def samples(self, count: int = 5) -> list[control.StateSpace]:
        """Return the systems at `count` evenly spaced values, from end to end of `interval`.

        With several parameters these are all combinations, with the last one changing fastest.

        See Also
        --------
        at
        """
        parameters = model_of(self).parameters
        if whole_number(count, "count", minimum=1) ** len(parameters) > _MOST_SAMPLES:
            raise ValueError(
                f"count is {count}; the limit is {_MOST_SAMPLES} systems. Evaluate .matrices."
            )
        names, spans = [p.name for p in parameters], [p.span() for p in parameters]
        axes = [np.linspace(a, b, count) if count > 1 else [a / 2 + b / 2] for a, b in spans]
        return [self.at(dict(zip(names, point, strict=True))) for point in product(*axes)]

    __add__, __radd__ = binary("add"), binary("add", reflected=True)
    __sub__, __rsub__ = binary("sub"), binary("sub", reflected=True)
    __mul__, __rmul__ = binary("mul"), binary("mul", reflected=True)

    def __neg__(self) -> Self:
        return transformed(self, _connections.negate)

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, control.StateSpace):
            return self * type(self)(other) ** -1
        return self * _operators.reciprocal(other)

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

    def lft(self, other: Any, nu: int = -1, ny: int = -1) -> Self:
        """Close the last `ny` outputs and `nu` inputs through `other`, as python-control does."""
        return _diagrams.lft(self, other, nu, ny)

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
        tol: float = SAMPLING_TOLERANCE,
        **names: Any,
    ) -> Self:
        """Convert to discrete time, as `control.c2d` does, keeping the dependence.

        The default zero-order hold is what a plant under digital control is. It is fitted on the
        `interval` of one parameter, with `degree` and `tol` as in `fit`, and has a `fit_error`.

        ``"tustin"``, ``"euler"``, ``"backward_diff"`` and ``"gbt"`` need no fit, and suit a
        controller. They do not give the held plant, so every result names the rule.
        """
        names = (signal_names(self) if copy_names else {}) | names
        names |= {"name": name} if name else {}
        Ts, goal = positive_number(Ts, "Ts"), read_goal(degree, tol, SAMPLING_TOLERANCE)
        model = discretized(model_of(self), Method(Ts, method, alpha, prewarp_frequency), goal)
        return system_of(type(self), model, **names)

    def scheduled(
        self, rho: Any = None, *, dt: float | None = None, **names: Any
    ) -> control.NonlinearIOSystem:
        """Return the system with a varying parameter, for python-control to simulate.

        It warns once for each parameter that leaves its range. Past its end, a table holds its last
        value. The integrator's steps are kept short enough for every pulse on the time points.

        Parameters
        ----------
        rho : callable, (timepts, values), float or dict, optional
            The parameter as a function of time, as samples to interpolate linearly, or as a number,
            which python-control's ``params`` overrides.
            Without it, the parameter is one more input, the last. For several parameters, a dict
            of these by name; those left out are further inputs, in the order of `parameters`.
            The last sample is held, but the ``trajectory`` of a `Witness` is repeated.
        dt : float, optional
            Step a continuous system by matrix exponentials on this grid, holding the input
            over each step. This is exact for a constant parameter, however stiff the system.
        **names
            Signals by their parameter's name, as in ``scheduled(v=speed, m=1600)``, and
            python-control's ``inputs``, ``outputs``, ``states`` and ``name``.

        See Also
        --------
        at : Fix a parameter.
        rate_margin : How fast it may move.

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

    def lift_to_affine(self, interval: Ranges | None = None) -> AffineLift[Self]:
        """Return an affine system on [-1, 1] that is stable exactly when this one is on `interval`.

        Each step doubles the states and halves the degree (Tsiotras and Bliman). Lifting keeps
        the poles for a constant parameter. It keeps neither the input-output behaviour nor
        stability under variation. An affine system is only renormalized.

        See Also
        --------
        lyapunov_degree_bound

        References
        ----------
        Tsiotras and Bliman (2004), Theorem 1 and Corollary 1; see :ref:`papers`.
        """
        return lifted(self, model_of(self).within(interval))

    @takes_solver_options
    def robust_stability(
        self,
        interval: Ranges | None = None,
        *,
        region: Region | None = None,
        rate: float | Mapping[str, float] = 0,
        method: str = "auto",
        degree: int | None = None,
        **options: Unpack[SolverOptions],
    ) -> StabilityResult:
        """Prove stability on all of an interval or a box, or find a parameter value that fails.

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
            True only if stability is proved. With a `rate`, the witness of "unstable" may be a
            periodic signal, its ``trajectory``.

        See Also
        --------
        stability_margin, stability_domain, rate_margin, lyapunov_certificate

        References
        ----------
        Zhang, Tsiotras and Iwasaki (2010), Theorems 2.1 and 5.1; see :ref:`papers`.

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
        model = model_of(self).within(interval)
        with solving("robust_stability", options) as (settings, work):
            search = Search(method, degree, 0, settings)
            return _analysis.stability(model, region, read_rates(rate, model), search, work)

    @takes_solver_options
    def lyapunov_certificate(
        self,
        interval: Ranges | None = None,
        *,
        degree: int | None = None,
        region: Region | None = None,
        rate: float | Mapping[str, float] = 0,
        method: str = "auto",
        min_degree: int = 0,
        **options: Unpack[SolverOptions],
    ) -> LyapunovCertificate:
        """Return one polynomial Lyapunov matrix that proves stability on the whole interval or box.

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
            If the system is unstable or marginal at some value, or a signal within `rate` is found
            under which the state grows.
        NoCertificateError
            If no certificate exists at that degree, or none was found.

        See Also
        --------
        robust_stability : Quicker, if a verdict is all you need.
        load_certificate

        References
        ----------
        Zhang, Tsiotras and Iwasaki (2010), Theorems 2.1, 3.4, 4.3 and 5.1; see :ref:`papers`.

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
        model = model_of(self).within(interval)
        with solving("lyapunov_certificate", options) as (settings, work):
            search = Search(method, degree, min_degree, settings)
            return _analysis.certificate(model, region, read_rates(rate, model), search, work)

    def stability_domain(
        self,
        within: Ranges | None = None,
        *,
        region: Region | None = None,
        time_limit: float = _validation.DEFAULT_TIME_LIMIT,
        memory_limit: float = _validation.DEFAULT_MEMORY_LIMIT,
    ) -> StabilityDomain:
        """Return every interval of constant parameter values on which the system is stable.

        Parameters
        ----------
        within : (float, float), optional
            The range to search, whose ends may be infinite; by default the whole real line, or as
            far as the model's tables reach. The intervals are clipped to it.
        region, time_limit, memory_limit
            See :ref:`common-options`.

        See Also
        --------
        stability_margin : For several parameters.
        robust_stability, stability_plot

        References
        ----------
        Saydy, Tits and Abed, Math. Control Signals Systems 3, 1990, on guardian maps.

        Examples
        --------
        >>> import control_ppdq as ppdq
        >>> domain = ppdq.pdss(-((ppdq.parameter() - 0.25) ** 2)).stability_domain()
        >>> list(domain)
        [(-inf, 0.25), (0.25, inf)]
        >>> 0.25 in domain
        False
        """
        model = model_of(self)
        span = by_name(within, [model.parameter], "within").get(self.parameter)
        span = None if span is None else as_interval(span, "within", infinite=True)
        if span and span[0] == span[1]:
            raise ValueError("within is one point. Ask robust_stability() about a single value.")
        memory_limit = positive_number(memory_limit, "memory_limit", infinite=True)
        with Work("stability_domain", time_limit) as work:
            return _analysis.domain(model, span, region, memory_limit, work)

    def stability_margin(
        self,
        nominal: float | Mapping[str, float] | None = None,
        *,
        region: Region | None = None,
        rtol: float = 1e-3,
        time_limit: float = _validation.DEFAULT_TIME_LIMIT,
    ) -> StabilityMargin:
        """Bracket the factor by which the parameters' ranges can grow with the system stable.

        The parameters are constant. With `nominal` at the centre of the ranges, this is the margin
        of MATLAB's ``robstab``, and not otherwise. The margin stops where the model does, at a
        pole of any of its matrices, an ill-posed loop, or the end of a table or a fit, and gives
        that as its reason.

        Parameters
        ----------
        nominal : float or dict, optional
            The point about which the ranges are scaled. By default, and for a parameter that is
            left out, the centre of the range.
        rtol : float
            The search ends once ``upper <= (1 + rtol) * lower``.
        region, time_limit
            See :ref:`common-options`.

        See Also
        --------
        stability_domain, rate_margin, worst_case_disk_margin, stability_map_plot

        Examples
        --------
        >>> import control_ppdq as ppdq
        >>> k, c = ppdq.parameter("k", (1, 3)), ppdq.parameter("c", (0.8, 1.2))
        >>> margin = ppdq.pdss([[0, 1], [-k, -c]]).stability_margin()
        >>> round(margin.lower, 2), round(margin.upper, 2), margin.verify()
        (2.0, 2.0, True)
        """
        model = model_of(self)
        center, rtol = read_center(nominal, model.box), positive_number(rtol, "rtol")
        with Work("stability_margin", time_limit) as work:
            return _analysis.margin(model, center, region, rtol, work)

    @takes_solver_options
    def rate_margin(
        self,
        interval: Ranges | None = None,
        *,
        rate: float | Mapping[str, float] = 1,
        **options: Unpack[SolverOptions],
    ) -> RateMargin:
        """Bracket the factor on `rate` up to which the system stays stable.

        The lower bound is proved. The upper one has a periodic signal under which the state grows.

        Parameters
        ----------
        interval
            See :ref:`common-options`.
        rate : float or dict
            The bound on :math:`|dρ/dt|` that a factor of 1 stands for. A parameter that a dict
            leaves out is constant, and one at ``np.inf`` may jump whatever the factor.
        solver, solver_options, time_limit, memory_limit
            See :ref:`common-options`.

        See Also
        --------
        robust_stability, stability_margin

        Examples
        --------
        >>> import control_ppdq as ppdq
        >>> k = ppdq.parameter("k", (0, 10))
        >>> margin = ppdq.pdss([[0, 1], [-2 - k, -1]]).rate_margin()
        >>> 17 < margin.lower < margin.upper < 20.4
        True
        """
        model = model_of(self).within(interval)
        bounds = rate.values() if isinstance(rate, Mapping) else [rate]
        if model.dt and not any(isinstance(x, float) and x == math.inf for x in bounds):
            raise ValueError(
                "In discrete time a parameter is constant or free to jump, so rate_margin takes "
                "rate=np.inf only. For constant parameters, use stability_margin()."
            )
        if not any(rates := read_rates(rate, model)):
            raise ValueError(
                "rate_margin multiplies rate, so that cannot be 0 for every parameter. Pass a "
                "positive rate; for constant parameters, use stability_margin()."
            )
        with solving("rate_margin", options) as (settings, work):
            return _analysis.margin_in_rate(model, rates, settings, work)

    def lyapunov_degree_bound(self) -> int:
        """Return a degree of P that is enough on any interval of stability.

        This is :math:`m_s` of Theorem 2.1 for an affine A, and :math:`m_p` of Theorem 5.1 otherwise
        (Zhang, Tsiotras and Iwasaki). Far lower degrees usually do. Above 40 states, the
        nullity in :math:`m_p` is replaced by a lower bound, which is exact for generic matrices.

        See Also
        --------
        lyapunov_certificate

        References
        ----------
        Zhang, Tsiotras and Iwasaki (2010), Theorems 2.1 and 5.1; see :ref:`papers`.
        """
        if model_of(self).domain_claim(None, None).discrete:
            raise ValueError(
                "The degree bound is for continuous time. In discrete time, "
                'lyapunov_certificate(method="lmi") finds the lowest degree.'
            )
        return degree_bound(required_polynomial(self.matrices.A, "lyapunov_degree_bound"))

    @takes_solver_options
    def worst_case_norm(
        self,
        interval: Ranges | None = None,
        *,
        p: str | float = "inf",
        rate: float | Mapping[str, float] = 0,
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
            With a `rate`, the highest degree of the storage function. By default it is doubled
            for as long as that tightens the bound at a moderate cost.
        solver, solver_options, time_limit, memory_limit
            See :ref:`common-options`.

        Raises
        ------
        UnstableError
            If the system is unstable or marginal at some value. A signal within `rate` under which
            the state grows is no error: it is the result's ``witness``, and ``upper`` is infinite.

        See Also
        --------
        worst_case_disk_margin, robust_stability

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
        model = model_of(self).within(interval)
        rates, rtol = read_rates(rate, model), positive_number(rtol, "rtol")
        if any(rates) and float(p) == 2:
            raise ValueError('The H2 norm is for a constant parameter. With a rate, use p="inf".')
        if degree is not None and not any(rates):
            raise ValueError("degree applies with a rate only. Leave it out.")
        degree = None if degree is None else whole_number(degree, "degree")
        with solving("worst_case_norm", options) as (settings, work):
            search = Search("lmi", degree, 0, settings)
            return _analysis.norm(model, float(p), rates, rtol, search, work)

    @takes_solver_options
    def worst_case_disk_margin(
        self,
        interval: Ranges | None = None,
        *,
        skew: float = 0,
        rtol: float = 1e-3,
        **options: Unpack[SolverOptions],
    ) -> DiskMargin:
        """Bound from both sides the least disk margin of this loop transfer, under unit feedback.

        The margin is that of `control.disk_margins`, over all frequencies and all constant values
        of the parameters. It is zero if the closed loop is not stable at one of them. Several
        channels vary at once and independently, and then the bounds need not meet.

        Parameters
        ----------
        interval
            See :ref:`common-options`.
        skew : float
            0 balances an increase of gain against a decrease; 1 bounds the sensitivity, and -1
            its complement.
        rtol : float
            The relative gap to reach between the bounds.
        solver, solver_options, time_limit, memory_limit
            See :ref:`common-options`.

        See Also
        --------
        stability_margin, worst_case_norm

        References
        ----------
        Seiler, Packard and Gahinet, "An Introduction to Disk Margins", IEEE Control Systems 40(5),
        2020.

        Examples
        --------
        >>> import control_ppdq as ppdq
        >>> loop = ppdq.pdtf([ppdq.parameter("k", (10, 25))], [1, 10, 10, 10])
        >>> margin = loop.worst_case_disk_margin()
        >>> round(margin.upper, 3), margin.rho, round(margin.gain_margin), margin.verify()
        (0.458, 25.0, 4, True)
        """
        if self.ninputs != self.noutputs or not self.ninputs:
            raise ValueError(
                f"A loop transfer is square, but this system has {self.ninputs} inputs and "
                f"{self.noutputs} outputs. Pass the plant times its controller."
            )
        skew, rtol = real_number(skew, "skew"), positive_number(rtol, "rtol")
        loop = model_of(self).within(interval)
        with solving("worst_case_disk_margin", options) as (settings, work):
            return _analysis.disk_margin(loop, skew, rtol, settings, work)

    @takes_solver_options
    def state_feedback_polynomial(
        self,
        interval: Ranges | None = None,
        *,
        degree: int | None = None,
        Q: Any = None,
        R: Any = None,
        region: Region | None = None,
        rate: float | Mapping[str, float] = 0,
        method: str = "auto",
        schedule_on: Sequence[str] | None = None,
        **options: Unpack[SolverOptions],
    ) -> StateFeedback[Self]:
        """Design a gain schedule :math:`u = -K(ρ)x`, and prove its closed loop.

        By default the gain has the lowest degree found whose LQR cost stays within 5% of the
        pointwise optimum, and that does not swing about the optimal gain; see :ref:`design`.

        Parameters
        ----------
        interval, region, rate
            What to prove of the closed loop; see :ref:`common-options`.
        degree : int, optional
            A hard limit on the degree of K, which outranks the cost. 0 asks for a constant gain.
            With several parameters it is the total degree.
        Q, R : array_like, optional
            The LQR weights on state and input: matrices, diagonals or numbers. Identity by default.
        method : {"auto", "lqr", "lmi", "adjugate"}
            See :ref:`methods`. The last needs a system in one parameter.
        schedule_on : list of str, optional
            The parameters that K depends on: all by default, and none for a constant gain. The
            proof covers the others too.
        solver, solver_options, time_limit, memory_limit
            See :ref:`common-options`.

        Raises
        ------
        NotStabilizableError
            If at some value the input cannot move a pole that must move.
        NoCertificateError
            If no gain was found, which does not show that none exists.

        See Also
        --------
        output_feedback_polynomial, hinfsyn, StateFeedback.tabulate

        References
        ----------
        Zhang, Tsiotras and Iwasaki (2010), Theorem 6.1, for ``"adjugate"``; see :ref:`papers`.

        Examples
        --------
        >>> import control_ppdq as ppdq
        >>> plant = ppdq.pdss([[0, 1], [ppdq.parameter(), 0]], [0, 1], interval=(0, 5))
        >>> design = plant.state_feedback_polynomial()
        >>> design.degree, design.cost_ratio <= 1.05, design.stability.verify()
        (1, True, True)
        """
        with solving("state_feedback_polynomial", options) as (settings, _):
            goal = read_design_goal(self, settings, interval, region, rate, degree, schedule_on)
            return state_feedback(goal, read_weights(self, Q, R), one_of(method, "method", METHODS))

    @takes_solver_options
    def observer_polynomial(
        self,
        interval: Ranges | None = None,
        *,
        degree: int | None = None,
        QN: Any = None,
        RN: Any = None,
        region: Region | None = None,
        rate: float | Mapping[str, float] = 0,
        schedule_on: Sequence[str] | None = None,
        **options: Unpack[SolverOptions],
    ) -> Observer[Self]:
        """Design a scheduled observer near the Kalman filter, and prove that its error decays.

        Parameters
        ----------
        interval, degree, region, rate, schedule_on
            As for `state_feedback_polynomial`, of the gain L and the error; see :ref:`design`.
        QN, RN : array_like, optional
            The covariances of the noise on the states and on the outputs: matrices, diagonals or
            numbers. Identity by default.
        solver, solver_options, time_limit, memory_limit
            See :ref:`common-options`.

        Raises
        ------
        NotStabilizableError
            If the plant is not detectable: at some value no output shows a pole that must move.
        NoCertificateError
            If no gain was found, which does not show that none exists.

        See Also
        --------
        output_feedback_polynomial, Observer.tabulate
        """
        with solving("observer_polynomial", options) as (settings, _):
            goal = read_design_goal(self, settings, interval, region, rate, degree, schedule_on)
            return observer(goal, read_noises(self, QN, RN))

    @takes_solver_options
    def output_feedback_polynomial(
        self,
        interval: Ranges | None = None,
        *,
        degree: int | None = None,
        Q: Any = None,
        R: Any = None,
        QN: Any = None,
        RN: Any = None,
        region: Region | None = None,
        rate: float | Mapping[str, float] = 0,
        schedule_on: Sequence[str] | None = None,
        **options: Unpack[SolverOptions],
    ) -> OutputFeedback[Self]:
        """Design a scheduled LQG controller, and prove ``ct.feedback(plant, controller)``.

        Parameters
        ----------
        interval, degree, region, rate, schedule_on
            As for `state_feedback_polynomial`, of both gains and the loop; see :ref:`design`.
        Q, R, QN, RN : array_like, optional
            As for `state_feedback_polynomial` and `observer_polynomial`.
        solver, solver_options, time_limit, memory_limit
            See :ref:`common-options`.

        Raises
        ------
        NotStabilizableError
            If at some value the plant is not stabilizable, or not detectable.
        NoCertificateError
            If no controller was found, which does not show that none exists.

        See Also
        --------
        state_feedback_polynomial, observer_polynomial, hinfsyn, OutputFeedback.tabulate
        """
        with solving("output_feedback_polynomial", options) as (settings, _):
            goal = read_design_goal(self, settings, interval, region, rate, degree, schedule_on)
            return output_feedback(goal, read_weights(self, Q, R), read_noises(self, QN, RN))

    @takes_solver_options
    def hinfsyn(
        self,
        nmeas: int,
        ncon: int,
        interval: Ranges | None = None,
        *,
        rate: float | Mapping[str, float] = 0,
        degree: int | None = None,
        schedule_on: Sequence[str] | None = None,
        backoff: float | None = None,
        **options: Unpack[SolverOptions],
    ) -> HinfController[Self]:
        """Design a scheduled H∞ controller, and prove the gain of its loop.

        A singular problem is regularized, with a warning. The controller never needs dρ/dt.

        Parameters
        ----------
        nmeas, ncon : int
            The controller reads the last `nmeas` outputs and drives the last `ncon` inputs, as
            in `control.hinfsyn`. The gain is that from the other inputs to the other outputs.
        interval, rate
            What to prove of the closed loop; see :ref:`common-options`.
        degree : int, optional
            A hard limit on the controller's degree in each parameter, which outranks the gain.
            Without it, a plant that holds a table gets a table.
        schedule_on : list of str, optional
            The parameters that the controller depends on, all by default. The proof covers the
            others too.
        backoff : float, optional
            The factor by which the design stays above the least gain: 1.04 by default, and 1.012
            under variation. A larger one gives a slower controller, which a coarser table follows.
        solver, solver_options, time_limit, memory_limit
            See :ref:`common-options`. The solver serves the proof only.

        Raises
        ------
        NotStabilizableError
            If at some value the plant is not stabilizable, or not detectable.
        NoCertificateError
            If no controller was found, which does not show that none exists.

        See Also
        --------
        augw, worst_case_norm

        References
        ----------
        Glover and Doyle, Systems & Control Letters 11, 1988, for constant parameters.

        Wu, Yang, Packard and Becker, Int. J. Robust Nonlinear Control 6, 1996, under variation.

        Examples
        --------
        >>> import control as ct
        >>> import control_ppdq as ppdq
        >>> g = ppdq.pdtf([ppdq.parameter("k", (1, 4))], [1, 2, 1])
        >>> design = ppdq.augw(g, ct.tf([0.5, 1], [1, 0.01]), 0.1).hinfsyn(1, 1)
        >>> design.gain.upper < 1.1, design.gain.verify(), design.controller.nstates
        (True, True, 3)
        """
        with solving("hinfsyn", options) as (settings, _):
            goal = read_design_goal(self, settings, interval, None, rate, degree, schedule_on)
            return hinfsyn(goal, nmeas, ncon, backoff)


for _kind in (control.StateSpace, control.TransferFunction):
    with_system.register(_kind, partial(_operators.with_gain, ParameterDependentStateSpace))


def pdss(
    A: Any,
    B: Any = None,
    C: Any = None,
    D: Any = None,
    dt: TimeBase = DEFAULT_DT,
    *,
    E: Any = None,
    interval: Ranges = DEFAULT_RANGE,
    parameter: str = DEFAULT_PARAMETER,
    nominal: float | Mapping[str, float] | None = None,
    **names: Any,
) -> ParameterDependentStateSpace:
    """Make a `ParameterDependentStateSpace`, which describes the arguments.

    ``pdss(sys, ...)`` wraps an LTI system, or copies a parameter-dependent one with other
    settings.

    See Also
    --------
    parameter, pdtf
    ParameterDependentStateSpace.from_table, ParameterDependentStateSpace.from_second_order
    """
    return ParameterDependentStateSpace(
        A, B, C, D, dt, E=E, interval=interval, parameter=parameter, nominal=nominal, **names
    )
