"""From a claim and a method to a verdict or a certificate."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...core._box import Box
from ...core._validation import check_size, one_of, whole_number
from ...core._work import OutOfTime, Work, check_time
from ...errors import DestabilizedError, NoCertificateError, ProblemTooLargeError, UnstableError
from ...formula._matrix import MatrixFunction
from ...lmi._solver import SolverSettings
from ...numerics._scaling import Scaling
from ...papers._zhang_tsiotras_iwasaki import adjugate_certificate, adjugate_degree
from ...proof._checker import find_doubt
from ...proof._lyapunov import StabilityClaim
from ...proof._results import Witness
from ...regions import Region
from ...results._certificate import LyapunovCertificate, certificate_for
from ...results._verdict import StabilityResult, verdict_on
from ..rates._proof import highest_proved_rate, prove_rate
from ..rates._signal import Judge, destabilizing_signal
from ._frozen import frozen_verdict
from ._interpolation import prove_in_one_piece
from ._lmi_search import (
    degrees_to_try,
    formulate,
    has_exact_lmi,
    lmi_parts,
    lowest_degree_certificate,
    quick_degrees,
)

METHODS = ("auto", "interpolation", "lmi", "dg", "bliman", "bliman-structured", "adjugate")
_LMI_METHODS = ("lmi", "dg", "bliman", "bliman-structured")
_ANY_CLAIM_METHODS = ("auto", "interpolation", "lmi")
# Interpolation ignores the rate, so a degree beyond this is not what it lacks.
_INTERPOLATION_DEGREE_UNDER_VARIATION = 16
# A proof gets about as much effort first as the search for a destabilizing signal would take.
_FIRST_EFFORT = 0.15

Certificates = tuple[LyapunovCertificate, ...]


@dataclass(frozen=True)
class Search:
    """How to look for a Lyapunov matrix. Under variation, "auto" starts from a `guess` for it.

    With a `judge`, a destabilizing signal is sought too.
    """

    method: str = "auto"
    degree: int | None = None
    min_degree: int = 0
    settings: SolverSettings = SolverSettings()  # noqa: RUF009
    guess: MatrixFunction | None = None
    judge: Judge | None = None

    def check(self, claim: StabilityClaim) -> None:
        """Refuse at once what does not apply to `claim`, or cannot fit."""
        one_of(self.method, "method", METHODS)
        whole_number(self.min_degree, "min_degree")
        check_size("P", self.min_degree, claim.A.shape)
        if self.degree is not None:
            whole_number(self.degree, "degree", minimum=self.min_degree)
        if self.min_degree and (self.method not in _LMI_METHODS or min(claim.rates) == math.inf):
            raise ValueError(
                "min_degree is the first degree that an LMI method tries, at a finite rate. "
                'Leave it out, or pass method="lmi".'
            )
        if len(claim.box.sides) > 1 and self.method not in _ANY_CLAIM_METHODS:
            raise ValueError(
                f'method="{self.method}" needs a system in one parameter, but this one depends on '
                f'{", ".join(claim.box.names)}. Use method="auto", or fix the others with sys.at.'
            )
        if self.method not in _ANY_CLAIM_METHODS:
            claim.require_hurwitz(self.method)
        if self.method == "adjugate":
            adjugate_degree(claim)
        elif self.method in _LMI_METHODS and has_exact_lmi(claim):
            # Posing is lazy, and sizes the problem, which depends on the shape and degree alone.
            parts = lmi_parts(claim, self.method, Scaling(np.ones(claim.A.shape[0])))
            formulate(claim, self.method, self.min_degree, self.settings, parts)


def robust_stability(claim: StabilityClaim, search: Search, work: Work) -> StabilityResult:
    """Prove the claim, refute it, or say why neither was possible."""
    search.check(claim)
    frozen = _frozen(claim, work)
    if frozen.witness is not None:
        return verdict_on(claim, frozen.status, frozen.witness, frozen.certificates, frozen.reason)
    if not claim.varies and search.method in ("auto", "interpolation") and search.degree is None:
        return frozen
    try:
        return verdict_on(claim, "stable", certificates=_find(claim, search, work, False))
    except UnstableError as error:
        return verdict_on(claim, "unstable", error.witness)
    except NoCertificateError as error:
        reason = str(error)
        if claim.varies and frozen:
            reason += "; every constant value is stable, and the test is only sufficient"
        return verdict_on(claim, "undecided", reason=reason)


def lyapunov_certificate(claim: StabilityClaim, search: Search, work: Work) -> LyapunovCertificate:
    """Return one polynomial that proves the claim on the whole interval."""
    search.check(claim)
    frozen = _frozen(claim, work)
    require_no_witness(frozen, "Lyapunov matrix")
    try:
        return _find(claim, search, work, True)[0]
    except UnstableError:
        raise
    except NoCertificateError as error:
        hint = ""
        if frozen and not claim.varies:
            hint = " The system is stable there: robust_stability() proves it without one."
        elif not frozen:
            hint = f" Stability itself is undecided: {frozen.reason}."
        message = f"For {claim.describe()}, {str(error).rstrip('.')}.{hint}"
        raise NoCertificateError(message, error.infeasible) from None


def require_no_witness(result: StabilityResult, wanted: str) -> None:
    if result.witness is not None:
        hint = "stability_domain() shows where it is stable"
        if isinstance(result.witness.rho, dict):
            hint = "If the nominal system is stable, stability_margin() finds a stable box about it"
        raise UnstableError(
            f"There is no {wanted}: the system is {result}. {hint}.", result.witness
        )


def quick_proof_or_signal(
    claim: StabilityClaim, search: Search, work: Work, in_one_piece: bool = False
) -> tuple[Certificates, Witness | None]:
    """Try briefly to prove a claim with a rate, and else look for a signal that destabilizes."""
    if not claim.varies or search.judge is None:
        return (), None
    in_one_piece |= search.degree is not None
    options = search.degree, search.guess, in_one_piece, _FIRST_EFFORT
    proof = prove_rate(claim, search.settings, work, *options).certificates
    return proof, None if proof else destabilizing_signal(claim, work, search.judge)


def _frozen(claim: StabilityClaim, work: Work) -> StabilityResult:
    return frozen_verdict(replace(claim, rates=(), region=Region(claim.shapes)), work)


def _find(claim: StabilityClaim, search: Search, work: Work, in_one_piece: bool) -> Certificates:
    try:
        quick, witness = quick_proof_or_signal(claim, search, work, in_one_piece)
        if witness is not None:
            raise DestabilizedError(
                "There is no Lyapunov matrix: the system is "
                f"{verdict_on(claim, 'unstable', witness)}. "
                "rate_margin() finds how fast the parameters may move.",
                witness,
            )
        if claim.varies and search.method == "auto":
            return quick or _VaryingSearch(claim, search, work, in_one_piece).run()
        return (_by_method(claim, search, work),)
    except OutOfTime:
        reason = f"no Lyapunov matrix was found before {work.timeout_reason}"
        raise NoCertificateError(reason) from None


class _VaryingSearch:
    """Each candidate returns certificates for a claim with a rate, or none to let the next try."""

    def __init__(
        self, claim: StabilityClaim, search: Search, work: Work, in_one_piece: bool
    ) -> None:
        self.claim, self.search, self.work = claim, search, work
        self.in_one_piece = in_one_piece or search.degree is not None
        # The largest share of the rate that seemed to be within reach.
        self.reached = 0.0

    def run(self) -> Certificates:
        for candidate in (
            self.center,
            self.interpolate,
            self.as_for_the_margin,
            self.by_long_steps,
            self.solve_lmis,
        ):
            if certificates := candidate():
                return certificates
        beyond = f" beyond about {self.reached:.3g} times that rate" if self.reached else ""
        raise NoCertificateError(f"no Lyapunov matrix was found{beyond}")

    def center(self) -> Certificates:
        options = self.search.degree, self.search.guess, self.in_one_piece
        proof = prove_rate(self.claim, self.search.settings, self.work, *options)
        self.reached = proof.factor
        return proof.certificates

    def interpolate(self) -> Certificates:
        """Prove a slow rate where the sampled LMI had no start, as when it lacks memory."""
        if self.reached:
            return ()
        found = _by_interpolation(self.claim, self.search.degree, self.work)
        return () if found is None else (found,)

    def as_for_the_margin(self) -> Certificates:
        """Run the very search of rate_margin, so that whatever that proves is proved here too."""
        if self.search.degree is not None:
            return ()
        highest = highest_proved_rate(self.claim, self.search.settings, self.work)
        is_usable = len(highest.certificates) == 1 or not self.in_one_piece
        if is_usable and self.claim.is_settled_by(highest.certificates):
            return highest.certificates
        check_time()
        if self.reached < highest.factor < 1:
            self.reached = highest.factor
        return ()

    def by_long_steps(self) -> Certificates:
        """In discrete time a jump is a step across the whole side, and P may follow it."""
        claim, widths = self.claim, np.ptp(self.claim.box.sides, axis=1)
        if not claim.discrete or math.inf not in claim.rates:
            return ()
        rates = np.where(np.isinf(claim.rates), 2 * widths / claim.period, claim.rates)
        options = self.search.degree, None, self.in_one_piece, _FIRST_EFFORT
        proof = prove_rate(claim.with_rates(rates), self.search.settings, self.work, *options)
        found = tuple(
            certificate_for(claim.on(Box.spanning(c.interval)), c.P, c.method)
            for c in proof.certificates
        )
        return found if all(find_doubt(c) is None for c in found) else ()

    def solve_lmis(self) -> Certificates:
        """Try the LMIs that take seconds at most. If those fail, their error is the answer."""
        claim, settings = self.claim, self.search.settings
        if degrees := quick_degrees(claim, self.search.degree):
            with suppress(ProblemTooLargeError):
                return (lowest_degree_certificate(claim, "lmi", degrees, settings, self.work),)
        return ()


def _by_interpolation(
    claim: StabilityClaim, most: int | None, work: Work
) -> LyapunovCertificate | None:
    limits = [] if most is None else [most]
    if claim.varies:
        limits.append(0 if math.inf in claim.rates else _INTERPOLATION_DEGREE_UNDER_VARIATION)
    found = prove_in_one_piece(claim, work, min(limits, default=None))
    return found if isinstance(found, LyapunovCertificate) else None


def _by_method(claim: StabilityClaim, search: Search, work: Work) -> LyapunovCertificate:
    if search.method == "adjugate":
        return _closed_form(claim, search.degree)
    if search.method in ("auto", "interpolation"):
        if found := _by_interpolation(claim, search.degree, work):
            return found
        if len(claim.box.sides) > 1:
            raise NoCertificateError("interpolation found no Lyapunov matrix for the whole box")
        if search.method == "interpolation" or search.degree is None:
            raise NoCertificateError('interpolation found no Lyapunov matrix; method="lmi" may')
    method = "lmi" if search.method == "auto" else search.method
    degrees = degrees_to_try(claim, search.min_degree, search.degree)
    return lowest_degree_certificate(claim, method, degrees, search.settings, work)


def _closed_form(claim: StabilityClaim, most: int | None) -> LyapunovCertificate:
    certificate = adjugate_certificate(claim)
    if certificate is None:
        raise NoCertificateError(
            "no certificate was found: the closed form spans too many orders of magnitude to "
            'survive rounding; use a shorter interval or method="auto"'
        )
    if most is not None and certificate.degree > most:
        raise NoCertificateError(
            f"no certificate of degree {most} was found: the closed form has degree "
            f'{certificate.degree}; method="lmi" finds the lowest'
        )
    return certificate
