"""Frozen norms in exact arithmetic, from the transfer function. It shares no code with the package.

A model is four stacks of coefficients in powers of the parameter.
"""

from fractions import Fraction

from flint import arb, ctx, fmpq, fmpq_mat, fmpq_poly

X = fmpq_poly([0, 1])


def exact(number):
    return fmpq(*Fraction(number).as_integer_ratio())


def frozen(stack, rho):
    terms = [fmpq_mat([[exact(float(x)) for x in row] for row in term]) for term in stack]
    return sum((term * exact(rho) ** k for k, term in enumerate(terms[1:], 1)), terms[0])


def identity(n):
    return fmpq_mat([[int(i == j) for j in range(n)] for i in range(n)])


def h2_squared(model, rho, discrete):
    """Solve the Lyapunov equation as a linear system over the rationals."""
    A, B, C, D = (frozen(stack, rho) for stack in model)
    n = A.nrows()
    pairs = [(i, j) for i in range(n) for j in range(i + 1)]
    columns = []
    for i, j in pairs:
        E = fmpq_mat(n, n)
        E[i, j] = E[j, i] = 1
        image = E - A * E * A.transpose() if discrete else -A * E - E * A.transpose()
        columns.append([image[pair] for pair in pairs])
    Q = B * B.transpose()
    solution = fmpq_mat(columns).transpose().solve(fmpq_mat([[Q[pair]] for pair in pairs]))
    W = fmpq_mat(n, n)
    for (i, j), value in zip(pairs, solution.entries(), strict=True):
        W[i, j] = W[j, i] = value
    square = C * W * C.transpose() + D * D.transpose()
    return sum(square[i, i] for i in range(square.nrows()))


def hinf_squared(model, rho, discrete):
    """Return a ball about the highest of the squared gain's critical values, for one input."""
    A, B, C, D = (frozen(stack, rho) for stack in model)
    if discrete:
        # The bilinear transform keeps the norm.
        W = (A + identity(A.nrows())).inv()
        A, B, C, D = identity(A.nrows()) - 2 * W, 2 * W * B, C * W, D - C * W * B
    poles, top = A.charpoly(), fmpq_poly(0)
    for i, row in enumerate(C.tolist()):
        top += on_the_axis((A - B * fmpq_mat([row])).charpoly() + (D[i, 0] - 1) * poles)
    bottom = on_the_axis(poles)
    slope = top.derivative() * bottom - top * bottom.derivative()
    with ctx.workprec(600):
        places = [arb(0)] + [z.real for z, _ in slope.complex_roots() if z.imag == 0 and z.real > 0]
        values = [value_at(top, x) / value_at(bottom, x) for x in places]
        return max([*values, arb(top[bottom.degree()])], key=arb.mid)


def on_the_axis(p):
    """Return ``|p(jω)|²`` as a polynomial in ω²."""
    return fmpq_poly((p * p(-X)).coeffs()[::2])(-X)


def value_at(p, x):
    return sum((c * x**k for k, c in enumerate(p.coeffs())), arb(0))


def shortfall(bound, model, rho, p, discrete=False):
    """Return ``1 - (bound / norm)²``, which is negative only if `bound` is above the norm."""
    square = (h2_squared if p == 2 else hinf_squared)(model, rho, discrete)
    if square == 0:
        return -float(bound > 0)
    with ctx.workprec(600):
        return float(arb(1 - exact(bound) ** 2 / square).upper())
