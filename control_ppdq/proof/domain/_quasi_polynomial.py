"""The characteristic function of a system with delays, exactly and on ranges of its parameter.

It is ``chi(s) = sum_k c_k(s) z^k``, with polynomials ``c_k`` and ``z_j = exp(-s L_j)``. Its zeros
are the system's poles. ``docs/proofs.rst`` has the argument for each test here.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from flint import acb, acb_poly, arb, fmpq, fmpq_mpoly, fmpq_poly

from ...core._box import Box
from ...core._budget import CALL, spend
from ...core._types import AnyArray, Interval
from ...formula._channels import Delay
from ...formula._node import Node
from ...formula._operations import Add, Divide, Gather, Matmul, Multiply, Negative, Power, Solve
from ..algebra._exact_formula import BallRange, NotRational, RationalForm
from ..algebra._polynomials import Ratio, eliminate, short_product
from ..algebra._real_roots import real_roots
from ..arithmetic._exact import rational

# The operations that need to know nothing of the range of their operands.
_ARITHMETIC = (Add, Divide, Gather, Matmul, Multiply, Negative, Power, Solve)
# A product of two complex balls inside FLINT, and its sum with a third.
_BALL_PRODUCT = 150.0

Powers = tuple[int, ...]


class _Variables(RationalForm):
    """Has the variables ρ, s, one for each delay, and one for each value that is not rational."""

    def __init__(self, name: str, piece: Interval, delays: int, spare: int = 24) -> None:
        others = [f"{name} {k}" for k in range(1 + delays + spare)]
        super().__init__(Box((piece, *[(0.0, 1.0)] * len(others)), (name, *others)))
        self.unused = [self.values[key] for key in others[1 + delays :]]
        self.entries: list[tuple[Node, int, int]] = []
        self.known: dict[Node, AnyArray] = {}

    def apply(self, node: Node, operands: list[AnyArray]) -> AnyArray:
        if node in self.known:
            return self.known[node]
        # The range of a spare variable is made up, so no branch may be chosen by it.
        if isinstance(node, _ARITHMETIC):
            return super().apply(node, operands)
        if self.known.keys().isdisjoint(node.ancestors):
            with suppress(NotRational):
                return super().apply(node, operands)
        self.known[node] = value = self.numbers(np.where(node.is_exact, node.fixed, 0.0))
        for i, j in np.argwhere(~node.is_exact).tolist():
            if not self.unused:
                raise NotRational
            value[i, j] = self.unused.pop(0)
            self.entries.append((node, i, j))
        return value


class Characteristic:
    """The function chi on a `piece` of the range with no knot inside. It may raise `NotRational`.

    It is ``det(diag(s I, I) - diag(I, z) A)``, cleared of denominators and of repeated factors.
    """

    def __init__(self, A: Node, uses: Sequence[Delay], name: str, piece: Interval) -> None:
        delays = list(dict.fromkeys(uses))
        form = _Variables(name, piece, len(delays))
        _, s, *z = form.context.gens()
        factors = [1] * (A.shape[0] - len(uses)) + [z[delays.index(use)] for use in uses]
        rows, denominators = [], form.context.constant(1)
        for i, (row, factor) in enumerate(zip(form.evaluate(A), factors, strict=True)):
            numerators, denominator = form.cleared(row)
            rows.append([-factor * x for x in numerators])
            rows[i][i] += denominator * (s if i < len(factors) - len(uses) else 1)
            denominators *= denominator
        determinant = form.context.constant(1)
        while rows:
            # With z = 0 each leading minor is a characteristic polynomial, so none vanishes.
            determinant = eliminate(rows, 0, determinant, short_product)
        determinant /= determinant.gcd(denominators)
        self.polynomial = math.prod(
            (factor for factor, _ in determinant.factor_squarefree()[1]),
            start=form.context.constant(1),
        )
        self.lengths: list[Ratio] = [form.evaluate(delay.length).item() for delay in delays]
        self.varies = [bool(delay.length.names) for delay in delays]
        self.name, self.entries = name, form.entries
        _, self.degree, *orders = map(int, self.polynomial.degrees())
        self.orders: Powers = tuple(orders[: len(delays)])

    def on(self, interval: Interval) -> QuasiPolynomial:
        """Enclose chi, up to a positive factor, on a bounded range or a half-line without 0."""
        spend(20 * CALL + len(self.polynomial) * CALL)
        values = _Values(self, interval)
        terms = [
            Term(key[: len(self.lengths)], weight, acb_poly(part))
            for key, weight, part in values.parts(self.polynomial)
        ]
        lengths = list(map(values.length, self.lengths))
        return QuasiPolynomial(terms, lengths, self)

    @cached_property
    def at_origin(self) -> fmpq_mpoly:
        s, *z = self.polynomial.context().names()[1 : 2 + len(self.lengths)]
        return self.polynomial.subs({s: 0} | dict.fromkeys(z, 1))

    def has_real_root(self, interval: Interval) -> bool:
        """Tell whether chi is zero at s = 0, or has another sign there than for a large real s."""
        if self.at_origin.is_zero():
            return True
        leading = self.polynomial // self.polynomial.context().gens()[1] ** self.degree
        if any(leading.degrees()[2 : 2 + len(self.lengths)]):
            return False
        values = _Values(self, interval)
        return bool(values.of(self.at_origin) * values.of(leading) < 0)

    @cached_property
    def never_crosses(self) -> bool:
        """Whether chi is ``P(s) + Q(s) z`` with fixed polynomials, and is never zero on the axis.

        Balls cannot show that for all delays if the moduli of P and Q meet at s = 0.
        """
        rho, _, *others = self.polynomial.degrees()
        if rho or sum(self.orders) != 1 or sum(others) != 1 or self.at_origin.is_zero():
            return False
        coefficients = [[fmpq()] * (self.degree + 1) for _ in range(2)]
        for (_, power, *z), c in self.polynomial.terms():
            coefficients[sum(z)][power] = c
        (P, Q), minus = map(fmpq_poly, coefficients), fmpq_poly([0, -1])
        # This is |P|^2 - |Q|^2 on the axis, as a polynomial in the square of the frequency.
        gap = fmpq_poly((P * P(minus) - Q * Q(minus)).coeffs()[::2])(minus).numer()
        while gap and gap[0] == 0:
            gap = gap.right_shift(1)
        return bool(gap) and all(x < 0 for x in real_roots(gap, [(0.0, math.inf)]))


class Length(NamedTuple):
    """A delay lies in `ball`, which need not be finite, and is at `least` this long."""

    ball: arb
    least: arb


class Term(NamedTuple):
    """``weight * polynomial(s) * z ** powers``."""

    powers: Powers
    weight: arb
    polynomial: acb_poly


def ball_of(interval: Interval) -> arb:
    return arb(interval[0]).union(arb(interval[1]))


class _Values:
    """Encloses polynomials in the variables of chi, for ρ in `interval`.

    On a bounded range they are expanded about its middle. On a half-line each is divided by the
    highest power of ``|ρ|`` in it, which leaves a polynomial in ``1 / |ρ|``.
    """

    def __init__(self, chi: Characteristic, interval: Interval) -> None:
        self.near, self.far = sorted(interval, key=abs)
        self.is_bounded, self.first = math.isfinite(self.far), len(chi.lengths)
        rho = ball_of(interval)
        if self.is_bounded:
            self.center = rational(self.near / 2 + self.far / 2)
            self.variable = rho - arb(self.center)
        else:
            self.variable = arb(0).union(1 / arb(abs(self.near)))
        algebra = BallRange({chi.name: rho}, {chi.name: interval})
        self.others = [_entry(algebra, *entry) for entry in chi.entries]

    def parts(self, p: fmpq_mpoly) -> Iterator[tuple[Powers, arb, fmpq_poly]]:
        """Yield polynomials in s, each with the powers of what follows s, and their value."""
        top, count = p.degrees()[0], p.degrees()[1] + 1
        if self.is_bounded and top > 0:
            rho, *others = p.context().gens()
            p = p.compose(rho + self.center, *others)
        parts: dict[tuple[int, Powers], list[fmpq]] = defaultdict(lambda: [fmpq()] * count)
        for (degree, power, *key), c in p.terms():
            parts[int(degree), tuple(map(int, key))][power] = c
        for (degree, key), coefficients in parts.items():
            if self.is_bounded:
                weight = _power(self.variable, degree)
            else:
                weight = _power(self.variable, top - degree) * math.copysign(1, self.far) ** degree
            for value, exponent in zip(self.others, key[self.first :], strict=False):
                weight *= _power(value, exponent)
            yield key, weight, fmpq_poly(coefficients)

    def of(self, p: fmpq_mpoly) -> arb:
        """Enclose a polynomial that has neither s nor a delay."""
        return sum((weight * part[0] for _, weight, part in self.parts(p)), arb(0))

    def length(self, ratio: Ratio) -> Length:
        pair = ratio.numerator, ratio.denominator
        top, bottom = map(self.of, pair)
        excess = 0 if self.is_bounded else int(pair[0].degrees()[0] - pair[1].degrees()[0])
        if excess < 0:
            return Length(top / bottom * _power(self.variable, -excess), arb(0))
        least = top.abs_lower() / bottom.abs_upper() * _power(arb(abs(self.near)), excess)
        ball = arb.nan() if excess else top / bottom
        return Length(ball, least.abs_lower() if least.is_finite() else arb(0))


def _entry(algebra: BallRange, node: Node, i: int, j: int) -> arb:
    with suppress(ValueError, ArithmeticError, NotRational):
        return arb(algebra.evaluate(node)[i, j])
    return arb.nan()


def _power(x: arb, exponent: int) -> arb:
    """Multiply out, since FLINT's power has no value on a ball that holds zero."""
    return math.prod([x] * int(exponent), start=arb(1))


class Value(NamedTuple):
    """Whether chi is shown to stay in a convex set without 0, and a box around its values."""

    is_nonzero: bool
    box: acb


class QuasiPolynomial(NamedTuple):
    """Encloses chi on one range of the parameter, at the values where no delay is negative."""

    terms: list[Term]
    lengths: list[Length]
    exact: Characteristic

    def _delays(self, s: acb) -> list[acb]:
        """Enclose each z, for an `s` with no negative real part."""
        delays = []
        for ball, least in self.lengths:
            if ball.is_finite() and (s.real.is_zero() or s.real * ball.rad() < 1):
                delays.append((-s * ball).exp())
            else:
                side = arb(0, (-s.real * least).exp().upper())
                delays.append(acb(side, side))
        return delays

    def _coefficients(self, center: acb, offset: acb | None = None) -> dict[Powers, acb]:
        """Enclose each ``c_k``, by its Taylor series about `center` if there is an `offset`."""
        size = self.exact.degree + 1
        products = size if offset is None else size * size / 2
        spend(6 * CALL + len(self.terms) * (3 * CALL + products * _BALL_PRODUCT))
        shift, coefficients = acb_poly([center, 1]), defaultdict[Powers, acb](acb)
        for powers, weight, p in self.terms:
            coefficients[powers] += weight * (p(center) if offset is None else p(shift)(offset))
        return coefficients

    def at(self, s: acb) -> acb:
        z = self._delays(s)
        return sum((c * _monomial(z, k) for k, c in self._coefficients(s).items()), acb())

    def on_axis(self, band: Interval) -> Value:
        """Enclose chi at the frequencies in `band`."""
        frequencies = ball_of(band)
        center, offset = acb(0, frequencies.mid()), acb(0, arb(0, frequencies.rad()))
        coefficients = self._coefficients(center, offset if band[0] < band[1] else None)
        z = self._delays(acb(0, frequencies))
        box = sum((c * _monomial(z, k) for k, c in coefficients.items()), acb())
        if box.abs_lower() > 0:
            return Value(True, box)
        # A delay that turns fast fills a disc, which its box overstates.
        choices = dict.fromkeys([(True,) * len(z), tuple(self.exact.varies)])
        return Value(any(_dominates(coefficients, z, turns) for turns in choices), box)

    def radius(self) -> float | None:
        """Return a modulus from which on ``|chi / (a s^n) - 1| < 1`` in the right half-plane.

        Here ``a`` is the leading coefficient of ``c_0``. There is none if those of the delayed
        terms may outweigh it, as in some neutral systems.
        """
        n, sums = self.exact.degree, defaultdict[Powers, acb_poly](acb_poly)
        for powers, weight, p in self.terms:
            sums[powers] += p * acb(weight)
        sizes = [sum((p[j].abs_upper() for p in sums.values()), arb(0)) for j in range(n)]
        neutral = sum((p[n].abs_upper() for k, p in sums.items() if any(k)), arb(0))
        margin = self._leading().abs_lower() - neutral
        if not margin > 0 or not all(size.is_finite() for size in sizes):
            return None
        # With twice the largest of these, the lower terms add up to less than the margin.
        bounds = [(x.upper() / margin).root(n - j) for j, x in enumerate(sizes) if not x.is_zero()]
        radius = max((math.nextafter(2 * float(x.upper()), math.inf) for x in bounds), default=1.0)
        return radius if all(2 * x <= radius < math.inf for x in bounds) else None

    def _leading(self) -> acb:
        n = self.exact.degree
        return sum((weight * p[n] for k, weight, p in self.terms if not any(k)), acb())

    def unstable_roots(self) -> int | None:
        """Count the zeros in the right half-plane, for one value of the parameter."""
        if (radius := self.radius()) is None:
            return None
        pending, phase, last = [(0.0, radius)], arb(0), self.at(acb(0))
        while pending:
            if self.on_axis(band := pending.pop()).is_nonzero:
                # In a convex set without 0, the phase moves by less than half a turn.
                value = self.at(acb(0, band[1]))
                phase, last = phase + (value / last).arg(), value
            elif parts := halves(band):
                pending += parts[::-1]
            else:
                return None
        n = self.exact.degree
        rest = (last / (self._leading() * acb(0, radius) ** n)).arg()
        count = (arb(n) / 2 + (rest - phase) / arb.pi()).unique_fmpz()
        return None if count is None else int(count)

    def is_below_mirror_image(self, point: complex) -> bool:
        """Tell whether ``|chi(s)| < |exp(-s T) chi(-s)|`` at a `point` in the right half-plane.

        T is the sum of all delays, each as often as its highest power. A stable chi never is.
        """
        s, orders = acb(point.real, point.imag), self.exact.orders
        if not s.real > 0:
            return False
        z, image = self._delays(s), acb()
        for powers, c in self._coefficients(-s).items():
            image += c * _monomial(z, [m - k for m, k in zip(orders, powers, strict=True)])
        return bool(self.at(s).abs_upper() < image.abs_lower())


def _monomial(z: Sequence[acb], powers: Sequence[int]) -> acb:
    return math.prod((x for x, k in zip(z, powers, strict=True) for _ in range(k)), start=acb(1))


def _dominates(coefficients: dict[Powers, acb], z: list[acb], turns: Sequence[bool]) -> bool:
    """Tell whether the terms without the delays that `turns` marks outweigh all the others."""
    groups: dict[Powers, acb] = defaultdict(acb)
    for powers, c in coefficients.items():
        inner = [0 if is_marked else k for k, is_marked in zip(powers, turns, strict=True)]
        outer = tuple(k - kept for k, kept in zip(powers, inner, strict=True))
        groups[outer] += c * _monomial(z, inner)
    first = groups.pop((0,) * len(z), acb())
    return bool(first.abs_lower() > sum((c.abs_upper() for c in groups.values()), arb(0)))


def halves(interval: Interval, least: float = 1e-300, zoom: float = 16.0) -> list[Interval]:
    """Split a bounded range, so that any order of magnitude down to `least` is soon reached."""
    low, high = interval
    near, far = sorted(map(abs, interval))
    if low < 0 < high:
        middle = 0.0
    elif near == 0:
        middle = math.copysign(max(far / zoom, least), low + high)
    elif far > 4 * near:
        middle = math.copysign(math.sqrt(near) * math.sqrt(far), high)
    else:
        middle = low / 2 + high / 2
    return [(low, middle), (middle, high)] if low < middle < high else []


def doubtful_bands(
    chi: QuasiPolynomial, bands: Sequence[Interval] | None, ratio: float = 2.0, fine: float = 1.001
) -> list[Interval] | None:
    """Return the parts of `bands` in which chi may have a zero on the axis.

    ``None`` stands for all frequencies, before a bound on the zeros is known. A band is split until
    it spreads chi no more than `ratio` times as far as the parameter alone does. Where one term
    outweighs a delay that has turned all the way, only a narrower band can help, so that is `fine`.
    """
    if bands is None:
        if (radius := chi.radius()) is None:
            return None
        bands = [] if chi.exact.never_crosses else [(0.0, radius)]
    pending, doubtful = list(bands), []
    while pending:
        low, high = band = pending.pop()
        if (whole := chi.on_axis(band)).is_nonzero:
            continue
        probe = low and low / 2 + high / 2
        thin, parts = chi.on_axis((probe, probe)), halves(band)
        most = fine if thin.is_nonzero and thin.box.contains(0) else ratio
        if parts and whole.box.rad() > most * thin.box.rad():
            pending += parts
        else:
            doubtful.append(band)
    return doubtful
