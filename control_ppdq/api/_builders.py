"""Systems from transfer functions, delays and block diagrams."""

import math
from collections.abc import Sequence
from typing import Any

import control
import numpy as np

from ..core._validation import warn, whole_number
from ..formula._matrix import node_of
from ..modeling._operators import holds_polynomials, holds_systems
from ..modeling._parametric import ParametricMatrix
from ..readers._canonical_forms import pade_form, transfer_matrix
from ..readers._reading import as_formulas
from ..system import _diagrams, _operators, _terms
from ..system._adapter import DEFAULT_DT, read_time_base, standing_in
from ..system._expressions import as_block
from ..system._model import TimeBase
from ._statespace import ParameterDependentStateSpace, pdss


def pdtf(num: Any, den: Any = None, dt: TimeBase = DEFAULT_DT, **options: Any) -> Any:
    """Make the variable ``s`` or ``z``, or a system from coefficients that depend on parameters.

    With ``s = pdtf("s")`` or ``z = pdtf("z", dt=0.1)``, write a model as on paper; see
    :ref:`as-typed`. Alone, `num` may also be a python-control system, proper or not, or an array
    of scalar systems and gains.

    No pole is cancelled, and the division by the leading coefficient is not rounded. A range on
    which that coefficient vanishes is an error.

    Parameters
    ----------
    num, den : sequence
        The coefficients from the **highest** power down, as in `control.tf`: numbers, formulas,
        scalar polynomials or SymPy expressions. With several inputs or outputs, ``num[i][j]``
        lists those from input ``j`` to output ``i``, and `den` may be one list for all. Entries of
        one column, or of one row, have one copy of each pole that their denominators share.
    dt : float, True or None
        0 for continuous time, else the sampling period, as for `pdss`.
    **options
        `interval`, `parameter`, `nominal` and the signal names, as for `pdss`.

    See Also
    --------
    pdss, pade

    References
    ----------
    Kailath, *Linear Systems*, 1980, section 2.1, for the canonical form.

    Examples
    --------
    >>> from control_ppdq import parameter
    >>> m = parameter("m", (1, 3))
    >>> pdtf([1], [m, 2, 5]).robust_stability()
    stable for constant m in [1, 3], proved
    >>> s = pdtf("s")
    >>> (1 / (m * s**2 + 2 * s + 5)).robust_stability()
    stable for constant m in [1, 3], proved
    """
    if isinstance(num, str):
        if (den is not None and dt is not DEFAULT_DT) or options:
            raise TypeError(f"pdtf({num!r}) takes only dt. Give other options to pdss.")
        return _variable(num, dt if den is None else den)
    if any(isinstance(part, control.LTI) or holds_systems(part) for part in (num, den)):
        return _with_options(
            _of_systems(num, den), options if dt is DEFAULT_DT else options | {"dt": dt}
        )
    if den is None:
        raise TypeError('den is missing. Pass two lists of coefficients, or "s" for the variable.')
    tops, bottoms = _entries(num, "num"), _entries(den, "den")
    if list(bottoms) == [(0, 0)]:
        bottoms = dict.fromkeys(tops, bottoms[0, 0])
    if tops.keys() != bottoms.keys():
        raise ValueError("num and den must have the same numbers of outputs and of inputs.")
    given = {
        (name if len(tops) == 1 else f"{name}[{i}][{j}]"): part[i, j]
        for i, j in tops
        for name, part in (("num", tops), ("den", bottoms))
    }
    formulas, options = as_formulas(given, options)
    _warn_of_laplace_variable(given, formulas)
    ratios = list(zip(formulas[::2], formulas[1::2], strict=True))
    width = max(tops)[1] + 1
    A, B, C, D = transfer_matrix([ratios[k : k + width] for k in range(0, len(ratios), width)])
    return pdss(A, B, C, D, dt, **options)


def _of_systems(num: Any, den: Any) -> Any:
    if den is None:
        is_named = isinstance(num, control.LTI)
        return series(
            num, **{"inputs": num.input_labels, "outputs": num.output_labels} if is_named else {}
        )
    if any(isinstance(part, list | tuple | np.ndarray) for part in (num, den)):
        raise TypeError(
            "num and den mix lists of coefficients with systems or s. List the coefficients of "
            "both, or write the quotient with s alone."
        )
    return series(num) / den


def _with_options(system: Any, options: dict[str, Any]) -> Any:
    """Apply the options of `pdss`, of which an improper system takes the names."""
    if options.keys() - {"inputs", "outputs", "name"} or isinstance(
        system, ParameterDependentStateSpace
    ):
        return pdss(system, **options) if options else system
    system.update_names(**options)
    return system


def _variable(name: str, dt: TimeBase) -> Any:
    if name not in ("s", "z"):
        raise ValueError(f'The variable is {name!r}. Pass "s" or "z", and write the rest with it.')
    period = read_time_base(dt, None)
    if period is not None and bool(period) != (name == "z"):
        raise ValueError(
            f'dt is {period}, but s is in continuous time and z in discrete time. Write pdtf("s"), '
            'or pdtf("z", dt=period).'
        )
    term = _terms.polynomial(np.array([0.0, 1.0]), 0 if name == "s" else period or True)
    return _operators.result_of(ParameterDependentStateSpace, as_block(term))


def _warn_of_laplace_variable(given: dict[str, Any], formulas: Sequence[ParametricMatrix]) -> None:
    """A polynomial in a parameter is one coefficient, though it may look like one in s."""
    for (argument, value), formula in zip(given.items(), formulas, strict=True):
        names = formula.parameters.keys()
        is_unnamed = bool(names) and holds_polynomials(value) and argument.startswith("den")
        if math.prod(formula.shape) == 1 and (is_unnamed or names & {"s", "z"}):
            warn(
                f"{argument} is one coefficient that depends on the parameter {min(names)}, which "
                "is not the variable of the transfer function. For s^2 - 3 s + 5, list the "
                "coefficients, as in pdtf(1, [1, -3, 5])."
            )
            return


def _depth(value: Any) -> int:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return 1 + max(map(_depth, value), default=0)
    return len(getattr(value, "shape", ()))


def _entries(value: Any, name: str) -> dict[tuple[int, int], Any]:
    """Return the coefficients by output and input."""
    if (depth := _depth(value)) < 2:
        return {(0, 0): value}
    if depth != 3 or min(map(_depth, value)) < 1 or len({len(row) for row in value}) > 1:
        raise ValueError(
            f"{name} must be a flat list of coefficients, or hold one such list for each output "
            "and input, as in [[[1], [1, 2]]] for one output and two inputs."
        )
    return {(i, j): entry for i, row in enumerate(value) for j, entry in enumerate(row)}


def pade(delay: Any, order: int, **options: Any) -> ParameterDependentStateSpace:
    """Return the Padé approximant of a delay, as a system that depends on the delay.

    It has the transfer function of `control.pade`. A result is about this approximant, and says
    so. The true delay is not covered; the two agree at frequencies below about ``order / delay``.

    Parameters
    ----------
    delay : float or formula
        The delay. A formula must stay above zero, where the system loses its states.
        `delay` is the true delay, and may reach zero.
    order : int
        The degree of the numerator and of the denominator.
    **options
        `interval`, `parameter`, `nominal` and the signal names, as for `pdss`. The system is in
        continuous time.

    See Also
    --------
    delay, pdtf

    Examples
    --------
    >>> from control_ppdq import parameter
    >>> print(pade(parameter("tau", (0.1, 2)), 1).matrices.A)
    [[-2/tau]]
    """
    order = whole_number(order, "order")
    (formula,), options = as_formulas({"delay": delay}, options)
    if formula.shape:
        raise ValueError(f"delay has shape {formula.shape}. Pass one delay, and ct.append several.")
    if (value := node_of(formula).fixed.item()) < 0:
        raise ValueError(f"delay is {value:g}, but cannot be negative.")
    if node_of(formula).equals(0).all():
        return pdss([], D=1, **options)
    options["dt"] = read_time_base(options.get("dt"), own=0)
    system = pdss(*pade_form(formula, order), **options) if order else pdss([], D=1, **options)
    return standing_in(system, f"a Padé approximant of order {order}")


def pid(kp: Any, ki: Any = 0, kd: Any = 0, tf: Any = 0, **options: Any) -> Any:
    """Return the controller :math:`k_p + k_i/s + k_d s/(t_f s + 1)`.

    `ki` stands before the integrator and `kd` after the derivative, so that a change of a gain
    does not jolt the output. A term whose gain is 0 has no state.

    Parameters
    ----------
    kp, ki, kd : float, formula or matrix
        The gains. Beside matrices, a scalar stands for that multiple of the identity.
    tf : float or formula
        The time constant of the derivative's filter. With 0 the controller is improper, and its
        product with a strictly proper plant is a system. A formula must not reach 0.
    **options
        `interval`, `parameter`, `nominal` and the signal names, as for `pdss`. The controller is in
        continuous time; `sample` discretizes it.

    See Also
    --------
    pdtf

    Examples
    --------
    >>> from control_ppdq import parameter
    >>> s, k = pdtf("s"), parameter("k", (1, 3))
    >>> feedback(k / s**2 * pid(2, 1, 3)).robust_stability()
    stable for constant k in [1, 3], proved
    """
    (*gains, lag), options = as_formulas({"kp": kp, "ki": ki, "kd": kd, "tf": tf}, options)
    if lag.shape:
        raise ValueError(f"tf has shape {lag.shape}. Pass one time constant for all channels.")
    if len(shapes := {gain.shape for gain in gains} - {()}) > 1:
        raise control.ControlDimension(
            f"The gains have the shapes {sorted(shapes)}. Give all matrices one shape."
        )
    if shapes:
        outputs, inputs = (1, *shapes.pop())[-2:]
        unit = np.eye(outputs, inputs)
        gains = [gain if gain.shape else gain * unit for gain in gains]
    s, (proportional, integral, derivative) = pdtf("s"), gains
    controller = series(proportional)
    if not node_of(integral).equals(0).all():
        controller += 1 / s * integral
    if not node_of(derivative).equals(0).all():
        controller += derivative * (s / (lag * s + 1))
    return _with_options(controller, options)


def feedback(sys1: Any, sys2: Any = 1, sign: float = -1, **names: Any) -> Any:
    """Close a loop around `sys1` through `sys2`, as `control.feedback`.

    Parameters
    ----------
    sys1, sys2 : system, number, formula or array
        The forward path and the feedback path. Either may be python-control's, or improper.
    sign : float
        -1 for negative feedback.
    **names
        python-control's ``inputs``, ``outputs``, ``states`` and ``name``.

    See Also
    --------
    series, parallel, append, interconnect

    Examples
    --------
    >>> import control as ct
    >>> from control_ppdq import parameter
    >>> feedback(ct.tf(1, [1, -1]), parameter("k", (2, 3))).robust_stability()
    stable for constant k in [2, 3], proved
    """
    return _operators.feedback(ParameterDependentStateSpace, sys1, sys2, sign, names)


def series(*systems: Any, **names: Any) -> Any:
    """Connect systems and gains so that the signal passes the first one first, as `control.series`.

    The arguments are as for `feedback`.
    """
    return _operators.series(ParameterDependentStateSpace, systems, names)


def parallel(*systems: Any, **names: Any) -> Any:
    """Add systems and gains, as `control.parallel`. The arguments are as for `feedback`."""
    return _operators.parallel(ParameterDependentStateSpace, systems, names)


def append(*systems: Any, **names: Any) -> Any:
    """Put systems and gains side by side, as `control.append`.

    The arguments are as for `feedback`.
    """
    return _operators.append(ParameterDependentStateSpace, systems, names)


def interconnect(
    systems: Sequence[Any],
    connections: Any = None,
    inplist: Any = None,
    outlist: Any = None,
    **options: Any,
) -> ParameterDependentStateSpace:
    """Connect linear systems by their signal names, as `control.interconnect`.

    The result keeps the dependence on every parameter. An algebraic loop is solved, and is an error
    only at values where it is ill-posed.

    Parameters
    ----------
    systems : sequence
        Parameter-dependent systems, and python-control's linear systems and summing junctions.
    connections, inplist, outlist, **options
        As for `control.interconnect`. `interval` and `nominal` are as for `pdss`.

    See Also
    --------
    augw, ParameterDependentStateSpace.feedback, ParameterDependentStateSpace.lft

    Examples
    --------
    >>> import control as ct
    >>> from control_ppdq import parameter
    >>> plant = pdss(-1, 1, parameter("k", (0, 5)), inputs="e", outputs="y")
    >>> error = ct.summing_junction(["r", "-y"], "e")
    >>> print(interconnect([plant, error], inputs="r", outputs="y").matrices.A)
    [[-1 - k]]
    """
    wiring = {"connections": connections, "inplist": inplist, "outlist": outlist}
    return _diagrams.interconnect(ParameterDependentStateSpace, systems, wiring | options)


def augw(g: Any, w1: Any = None, w2: Any = None, w3: Any = None) -> ParameterDependentStateSpace:
    """Augment a plant for a mixed-sensitivity design, as `control.augw`.

    The inputs are ``[w, u]`` and the outputs ``[w1 e, w2 u, w3 g u, e]``, with :math:`e = w - g u`.

    Parameters
    ----------
    g : system
        The plant.
    w1, w2, w3 : system or gain, optional
        The weights on S, KS and T, of which one at least is given. A scalar one acts on every
        channel. Each may depend on parameters.

    See Also
    --------
    interconnect
    """
    return _diagrams.augw(ParameterDependentStateSpace, g, [w1, w2, w3])
