"""The public system class: building, connecting and converting. Its bases analyze and design."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, Self

import control
import numpy as np

from ..core._box import DEFAULT_RANGE
from ..core._validation import as_interval, positive_number, warn, whole_number
from ..modeling._operators import is_array_of_systems
from ..modeling._parametric import with_system
from ..readers._canonical_forms import second_order
from ..readers._frames import aligned_coordinates
from ..readers._reading import as_formulas, signal_names, stand_ins_of
from ..readers._tables import tabulated_system
from ..system import _diagrams
from ..system._adapter import (
    DEFAULT_DT,
    labels_for,
    model_of,
    read_time_base,
    standing_in,
    system_of,
)
from ..system._lifting import AffineLift, lifted
from ..system._model import (
    DEFAULT_PARAMETER,
    Model,
    Parameter,
    Ranges,
    TimeBase,
    with_options,
)
from ..system._operators import Operators, series, with_gain
from ..system._sampling import Method, discretized
from ..system._scheduling import scheduled
from ..system._uncertainty import with_pade
from ..system.fits._fitting import fit_model, read_goal
from ._analysis_methods import AnalysisMethods
from ._design_methods import DesignMethods

# The default error of a fit.
_FIT_TOLERANCE = 1e-8
# Each sample is a python-control system, so more would take long and fill the memory.
_MOST_SAMPLES = 100_000


class ParameterDependentStateSpace(Operators, AnalysisMethods, DesignMethods):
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
        tol: float = 1e-10,
        **names: Any,
    ) -> Self:
        """Convert to discrete time, as `control.c2d` does, keeping the dependence.

        The default zero-order hold is what a plant under digital control is. It is a formula in
        `expm`, and so is exact at every value of the parameters; see :ref:`hold`.

        ``"tustin"``, ``"euler"``, ``"backward_diff"``, ``"gbt"``, ``"foh"`` and ``"impulse"`` suit
        a controller. They do not give the held plant, so every result names the rule.

        The hold keeps fixed delays at the inputs and outputs exactly, and Tustin's rule keeps
        blocks. Other delays and blocks are refused; see :ref:`discrete-delays`.

        No method makes a fit, so any `tol` is met, and `degree` only draws a warning.
        """
        names |= {"name": name} if name else {}
        Ts = positive_number(Ts, "Ts")
        if read_goal(degree, tol, tol).degree is not None:
            warn(
                "degree is ignored, since sampling is exact. For a polynomial, pass the result to "
                "ParameterDependentStateSpace.fit(held.at, held.interval, degree=...)."
            )
        model = discretized(model_of(self), Method(Ts, method, alpha, prewarp_frequency))
        copied = labels_for(model, signal_names(self)) if copy_names else {}
        return system_of(type(self), model, **(copied | names))

    def pade(self, order: int) -> Self:
        """Replace every delay by its Padé approximant, for simulation and design.

        Results about the new system name the approximant, and do not cover the true delay. An
        approximant has no matrices where its delay is 0, so fix such a value with `at` first.

        Parameters
        ----------
        order : int
            The degree of each numerator and denominator. With 0 the delays are left out.

        See Also
        --------
        control_ppdq.delay

        Examples
        --------
        >>> from control_ppdq import delay
        >>> delay(0.5).pade(1).A
        array([[-4.]])
        """
        model = with_pade(model_of(self), whole_number(order, "order"))
        return system_of(type(self), model, **labels_for(model, signal_names(self)))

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


for _kind in (control.StateSpace, control.TransferFunction):
    with_system.register(_kind, partial(with_gain, ParameterDependentStateSpace))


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
    if B is C is D is None and is_array_of_systems(A) and A.ndim == 2:
        A = series(ParameterDependentStateSpace, [A], {})
    return ParameterDependentStateSpace(
        A, B, C, D, dt, E=E, interval=interval, parameter=parameter, nominal=nominal, **names
    )
