"""The methods of the public system class that design a controller for it."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, Unpack

from ..core._validation import one_of
from ..design._problem import read_design_goal, read_noises, read_weights, state_feedback
from ..design.hinfinity._result import HinfController, hinfsyn
from ..design.observer._design import observer, output_feedback
from ..design.observer._result import Observer, OutputFeedback
from ..design.state_feedback._design import METHODS
from ..design.state_feedback._result import StateFeedback
from ..lmi._options import SolverOptions, solving, takes_solver_options
from ..regions import Region
from ..system._adapter import (
    StateSpaceAdapter,
)
from ..system._model import (
    Ranges,
)


class DesignMethods(StateSpaceAdapter):
    """Scheduled designs. Each method reads its arguments and hands over."""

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
            The LQR weights on state and input: matrices, diagonals or scalars, of numbers or of
            formulas in the plant's parameters. Identity by default.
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
            return state_feedback(goal, read_weights(goal, Q, R), one_of(method, "method", METHODS))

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
            scalars, of numbers or of formulas in the plant's parameters. Identity by default.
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
            return observer(goal, read_noises(goal, QN, RN))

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
            return output_feedback(goal, read_weights(goal, Q, R), read_noises(goal, QN, RN))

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

        A singular problem is regularized, with a warning. The controller never needs dρ/dt. A
        discrete plant gets a discrete controller, and the proof is of that loop.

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
