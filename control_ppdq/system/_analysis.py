"""The methods that ask questions of a system. Each reads its arguments and hands over."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from .._types import Interval
from .._validation import (
    DEFAULT_MEMORY_LIMIT,
    DEFAULT_TIME_LIMIT,
    as_interval,
    as_rate,
    positive_number,
    whole_number,
)
from .._work import Work
from ..domain._domain import StabilityDomain, stability_domain
from ..errors import NoCertificateError
from ..lmi._solver import SolverSettings
from ..norms._worst_case import worst_case_norm
from ..papers._degree_bound import degree_bound
from ..proof._lyapunov import LyapunovCertificate, StabilityClaim
from ..proof._norms import NormBounds, NormClaim
from ..proof._results import StabilityResult, verdict_on
from ..regions import Region, read_region
from ..stability._verdict import Search, lyapunov_certificate, require_no_witness, robust_stability
from ._cancellation import warn_of_cancellation
from ._fit_answers import CrossCheck, objection_to
from ._model import Model


class Analyzable(Model):
    """Adds the analysis of stability and of norms."""

    def _span(self, interval: Sequence[float] | None) -> Interval:
        return self.interval if interval is None else as_interval(interval)

    def _claim(
        self, interval: Sequence[float] | None, region: Region | None = None, rate: float = 0
    ) -> StabilityClaim:
        if self.nstates == 0:
            raise ValueError(
                "The system is a static gain, with no poles. Connect it to a plant first."
            )
        discrete, span = bool(self.isdtime(strict=True)), self._span(interval)
        warn_of_cancellation(self.matrices, span, self.parameter)
        return StabilityClaim(
            self.matrices.A,
            span,
            read_region(region, discrete),
            discrete,
            as_rate(rate, discrete),
            self.parameter,
            self._fit,
        )

    def robust_stability(
        self,
        interval: Sequence[float] | None = None,
        *,
        region: Region | None = None,
        rate: float = 0,
        method: str = "auto",
        degree: int | None = None,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        time_limit: float = DEFAULT_TIME_LIMIT,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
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
        search = Search(method, degree, 0, SolverSettings(solver, solver_options, memory_limit))
        claim = self._claim(interval, region, rate)
        with Work("robust_stability", time_limit) as work:
            if objection := objection_to(claim):
                return verdict_on(claim, "undecided", reason=objection)
            result = robust_stability(claim, search, work)
            return CrossCheck(claim, self._original, work).verdict(result) if self._fit else result

    def lyapunov_certificate(
        self,
        interval: Sequence[float] | None = None,
        *,
        degree: int | None = None,
        region: Region | None = None,
        rate: float = 0,
        method: str = "auto",
        min_degree: int = 0,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        time_limit: float = DEFAULT_TIME_LIMIT,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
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
            Where an LMI method starts its climb. Set it to `degree` to solve at that degree alone.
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
        settings = SolverSettings(solver, solver_options, memory_limit)
        search = Search(method, degree, min_degree, settings)
        claim = self._claim(interval, region, rate)
        with Work("lyapunov_certificate", time_limit) as work:
            if self._fit:
                result = self.robust_stability(
                    claim.interval, region=Region(claim.shapes), time_limit=time_limit
                )
                require_no_witness(result, "Lyapunov matrix")
                if not result:
                    raise NoCertificateError(f"No Lyapunov matrix was found: it is {result}.")
            return lyapunov_certificate(claim, search, work)

    def stability_domain(
        self,
        within: Sequence[float] | None = None,
        *,
        region: Region | None = None,
        time_limit: float = DEFAULT_TIME_LIMIT,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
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
        claim = replace(self._claim(None, region), interval=span)
        memory_limit = positive_number(memory_limit, "memory_limit", infinite=True)
        with Work("stability_domain", time_limit) as work:
            search = partial(stability_domain, memory_limit=memory_limit, work=work)
            return (
                CrossCheck(claim, self._original, work).domain(search)
                if self._fit
                else search(claim)
            )

    def lyapunov_degree_bound(self) -> int:
        """Return a degree of P that is enough on any interval of stability.

        This is ``m_s`` of Theorem 2.1 for an affine A, and ``m_p`` of Theorem 5.1 otherwise
        (Zhang, Tsiotras and Iwasaki). Far lower degrees usually do. Above 40 states, the
        nullity in ``m_p`` is replaced by a lower bound, which is exact for generic matrices.
        """
        if self._claim(None).discrete:
            raise ValueError(
                "The degree bound is for continuous time. In discrete time, "
                'lyapunov_certificate(method="lmi") finds the lowest degree.'
            )
        return degree_bound(self.matrices.A)

    def worst_case_norm(
        self,
        interval: Sequence[float] | None = None,
        *,
        p: str | float = "inf",
        rate: float = 0,
        rtol: float = 1e-3,
        degree: int | None = None,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        time_limit: float = DEFAULT_TIME_LIMIT,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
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
        stability = self._claim(interval, None, rate)
        if stability.rate and float(p) == 2:
            raise ValueError('The H2 norm is for a constant parameter. With a rate, use p="inf".')
        if degree is not None and not stability.rate:
            raise ValueError("degree applies with a rate only. Leave it out.")
        claim = NormClaim(
            self.matrices,
            stability.interval,
            float(p),
            stability.discrete,
            stability.rate,
            self.parameter,
            self._fit,
        )
        rtol = positive_number(rtol, "rtol")
        degree = None if degree is None else whole_number(degree, "degree")
        settings = SolverSettings(solver, solver_options, memory_limit)
        with Work("worst_case_norm", time_limit) as work:
            if self._fit:
                result = self.robust_stability(stability.interval, time_limit=time_limit)
                require_no_witness(result, "finite norm")
                if not result:
                    reason = f"stability is undecided: {result.reason}"
                    rho = stability.interval[0]
                    return NormBounds(0.0, math.inf, rho, None, False, (), reason, _claim=claim)
            bounds = worst_case_norm(claim, rtol, degree, settings, work)
        if claim.discrete and bounds.frequency is not None:
            return replace(bounds, frequency=bounds.frequency / self.dt)
        return bounds
