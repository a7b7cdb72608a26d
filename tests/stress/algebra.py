"""Random expressions in s: their values, their poles, and what minreal leaves of them."""

import numpy as np
import twin_programs
from flint import fmpq, fmpq_poly

POINT = {"a": 0.7231, "b": 3.11237}
# With so few gains many factors repeat, so that there is something to cancel.
RULES = twin_programs.TERM_RULES | {"GAIN": ["a", "b", "(a / b)", "2", "1", "0.5"]}
ENDINGS = ["G = {TERM} * s**0 * {TERM} / (s + 1) ** 2"]


class Quotient:
    """Two exact polynomials, between which nothing ever cancels."""

    def __init__(self, top, bottom=1):
        self.top, self.bottom = fmpq_poly(top), fmpq_poly(bottom)

    def __add__(self, other):
        other = exact(other)
        return Quotient(
            self.top * other.bottom + other.top * self.bottom, self.bottom * other.bottom
        )

    def __mul__(self, other):
        return Quotient(self.top * exact(other).top, self.bottom * exact(other).bottom)

    def __pow__(self, n):
        top, bottom = (self.top, self.bottom) if n >= 0 else (self.bottom, self.top)
        return Quotient(top ** abs(n), bottom ** abs(n))

    def __neg__(self):
        return self * -1

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, other):
        return self * exact(other) ** -1

    def __rtruediv__(self, other):
        return self**-1 * other

    __radd__, __rmul__ = __add__, __mul__


def exact(x):
    return x if isinstance(x, Quotient) else Quotient([fmpq(*x.as_integer_ratio())])


def quotients():
    s = Quotient([0, 1])

    def feedback(G, H):
        H = exact(H)
        return Quotient(G.top * H.bottom, G.bottom * H.bottom + G.top * H.top)

    return {name: exact(x) for name, x in POINT.items()} | {
        "s": s,
        "lti": (s + 0.5) / (s**2 + 3 * s + 2),
        "pid": lambda kp, ki, kd, tf=0: kp + (ki / s if ki != 0 else 0) + kd * s / (tf * s + 1),
        "feedback": feedback,
    }


def floats(polynomial):
    return np.array([float(c) for c in polynomial.coeffs()[::-1]])


def frozen(system):
    return system.at({name: POINT[name] for name in system.parameters})


def judge(seed, s=0.3 + 1j):
    program = twin_programs.written(np.random.default_rng(seed), 4, RULES, ENDINGS)
    exec(program, expected := quotients())
    top, bottom = expected["G"].top, expected["G"].bottom
    try:
        exec(program, found := twin_programs.terms(0))
    except ValueError:
        return "division by zero" if bottom.is_zero() or top.is_zero() else "wrong"
    if top.degree() > bottom.degree():
        return "improper" if found["G"].nstates is None else "wrong"
    system, reduced = found["G"], found["G"].minreal()
    poles, value = floats(bottom), np.polyval(floats(top), s) / np.polyval(floats(bottom), s)
    holds = (
        system.nstates == bottom.degree()
        and reduced.nstates == bottom.degree() - bottom.gcd(top).degree()
        and np.allclose(np.poly(frozen(system).A) * poles[0], poles, 1e-6, 1e-6 * abs(poles).max())
        and np.allclose([frozen(system)(s), frozen(reduced)(s)], value, 1e-7, 1e-9)
    )
    return "proper" if holds else "wrong"


JUDGES = {"expressions in s": (judge, 500)}
