"""The methods of the public system class that answer a question about it."""

import math
from collections.abc import Iterable, Mapping
from typing import Unpack

from ..analysis.domain._result import StabilityDomain
from ..analysis.frequency._classical import WorstCaseMargins
from ..analysis.norms._bounds import NormBounds
from ..analysis.norms._disk_margin import DiskMargin
from ..analysis.rates._margin import RateMargin
from ..analysis.stability._margin import StabilityMargin
from ..analysis.stability._verdict import Search
from ..core import _validation
from ..core._validation import as_interval, positive_number, real_number, whole_number
from ..core._work import Work
from ..formula._matrix_algebra import required_polynomial
from ..lmi._options import SolverOptions, solving, takes_solver_options
from ..papers._zhang_tsiotras_iwasaki import degree_bound
from ..regions import Region
from ..results._certificate import LyapunovCertificate
from ..results._verdict import StabilityResult
from ..system import _analysis
from ..system._adapter import (
    StateSpaceAdapter,
    model_of,
)
from ..system._loops import read_vary
from ..system._model import (
    Ranges,
    by_name,
    read_center,
    read_rates,
)
from ..system._operators import naming_minreal


class AnalysisMethods(StateSpaceAdapter):
    """Stability, margins and norms. Each method reads its arguments and hands over."""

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
        vary: str | Iterable[str] | None = None,
        region: Region | None = None,
        rtol: float = 1e-3,
        time_limit: float = _validation.DEFAULT_TIME_LIMIT,
    ) -> StabilityMargin:
        """Bracket the factor by which the parameters' ranges can grow with the system stable.

        The parameters are constant. With `nominal` at the centre of the ranges, this is the margin
        of MATLAB's ``robstab``, and not otherwise. The margin stops where the model does, at a
        pole of any of its matrices, an ill-posed loop, a delay of 0, or the end of a table or a
        fit, and gives that as its reason. The bounds of blocks are scaled with the ranges.

        Parameters
        ----------
        nominal : float or dict, optional
            The point about which the ranges are scaled. By default, and for a parameter that is
            left out, the `nominal` that was given to `parameter`, or else the middle of the range.
        vary : str or list of str, optional
            The parameters and blocks to scale. The others keep their whole ranges and bounds.
        rtol : float
            The search ends once ``upper <= (1 + rtol) * lower``.
        region, time_limit
            See :ref:`common-options`.

        See Also
        --------
        performance_margin, stability_domain, rate_margin, worst_case_margins, stability_map_plot

        Examples
        --------
        >>> import control_ppdq as ppdq
        >>> k, c = ppdq.parameter("k", (1, 3)), ppdq.parameter("c", (0.8, 1.2))
        >>> margin = ppdq.pdss([[0, 1], [-k, -c]]).stability_margin()
        >>> round(margin.lower, 2), round(margin.upper, 2), margin.verify()
        (2.0, 2.0, True)
        """
        model = model_of(self)
        center, rtol = read_center(nominal, model), positive_number(rtol, "rtol")
        with Work("stability_margin", time_limit) as work:
            return _analysis.margin(model, center, read_vary(vary, model), region, rtol, work)

    def performance_margin(
        self,
        gain: float,
        nominal: float | Mapping[str, float] | None = None,
        *,
        vary: str | Iterable[str] | None = None,
        rtol: float = 1e-3,
        time_limit: float = _validation.DEFAULT_TIME_LIMIT,
    ) -> StabilityMargin:
        """Bracket the factor on the ranges and blocks up to which the H∞ norm stays below `gain`.

        The system also stays stable that far. This is the margin of MATLAB's ``robgain``.

        Parameters
        ----------
        gain : float
            The level, as a ratio and not in dB.
        nominal, vary, rtol, time_limit
            As for `stability_margin`.

        See Also
        --------
        stability_margin, worst_case_norm

        Examples
        --------
        >>> import control_ppdq as ppdq
        >>> lag = ppdq.pdss(-ppdq.parameter("a", (1.5, 2.5)), 1, 1)
        >>> margin = lag.performance_margin(1)
        >>> round(margin.lower, 2), round(margin.upper, 2), margin.verify()
        (2.0, 2.0, True)
        """
        model, gain = model_of(self), positive_number(gain, "gain")
        if not self.ninputs or not self.noutputs:
            raise ValueError(
                "The system has no inputs or no outputs, so it has no gain. Give it B and C, or "
                "use stability_margin()."
            )
        center, rtol = read_center(nominal, model), positive_number(rtol, "rtol")
        with Work("performance_margin", time_limit) as work:
            varied = read_vary(vary, model)
            return _analysis.performance_margin(model, gain, center, varied, rtol, work)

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
        with solving("worst_case_norm", options) as (settings, work), naming_minreal(self):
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
        worst_case_margins, stability_margin, worst_case_norm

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
        _require_loop(self)
        skew, rtol = real_number(skew, "skew"), positive_number(rtol, "rtol")
        loop = model_of(self).within(interval)
        with solving("worst_case_disk_margin", options) as (settings, work):
            return _analysis.disk_margin(loop, skew, rtol, settings, work)

    @takes_solver_options
    def worst_case_margins(
        self,
        interval: Ranges | None = None,
        *,
        rtol: float = 1e-3,
        **options: Unpack[SolverOptions],
    ) -> WorstCaseMargins:
        """Bound the least gain, phase and delay margins of this loop transfer, under unit feedback.

        Each holds for all constant parameters and all blocks, with the other two changes absent.
        With several channels, one input is changed at a time while the other loops stay closed.

        Parameters
        ----------
        interval
            See :ref:`common-options`.
        rtol : float
            The relative gap to reach between each bound and the value that is attained.
        solver, solver_options, time_limit, memory_limit
            See :ref:`common-options`.

        See Also
        --------
        worst_case_disk_margin : For gain and phase together, and all channels at once.

        Examples
        --------
        >>> import control_ppdq as ppdq
        >>> loop = ppdq.pdtf([ppdq.parameter("k", (1, 3))], [1, 3, 2, 0])
        >>> margins = loop.worst_case_margins()
        >>> round(margins.gain_margin, 1), round(margins.phase_margin), margins.verify()
        (6.0, 20, True)
        >>> margins.attained["gain_margin"].rho
        3.0
        """
        _require_loop(self)
        loop, rtol = model_of(self).within(interval), positive_number(rtol, "rtol")
        with solving("worst_case_margins", options) as (settings, work):
            return _analysis.classical_margins(loop, rtol, settings, work)


def _require_loop(system: StateSpaceAdapter) -> None:
    if system.ninputs != system.noutputs or not system.ninputs:
        raise ValueError(
            f"A loop transfer is square, but this system has {system.ninputs} inputs and "
            f"{system.noutputs} outputs. Pass the plant times its controller."
        )
