"""Models with known answers, as coefficient lists from the lowest power up.

ZTI is Zhang, Tsiotras and Iwasaki; TB is Tsiotras and Bliman. ``docs/theory.rst`` lists them.
"""

import numpy as np

ZTI_2_3 = np.array(
    [
        [[0.7493, -2.4358, -1.6503], [-2.0590, -3.3003, -1.4833], [-1.5019, 1.2149, -4.8737]],
        [[1.2149, 1.6640, -2.2091], [0.7542, -0.1501, 0.2109], [2.1990, 0.6493, -0.2214]],
    ]
)
ZTI_2_3_STABLE = [(-18.3856597685, -1.2728967422), (2.1537295495, 3.7973480016)]

ZTI_3_6 = np.array(
    [
        [
            [1.1132, 1.6802, -1.8252, -0.5279],
            [1.2328, -0.8224, -0.3503, -0.8995],
            [2.8858, 1.9407, -3.1417, -1.1186],
            [1.5929, 0.1522, -0.4807, -2.0469],
        ],
        [[0, -7.7372, 0, 0], [7.7372, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]],
    ]
)
ZTI_3_6_HALVED = ZTI_3_6 * np.array([1, 0.5])[:, None, None]
ZTI_3_6_STABLE = [(-0.9687110026, 0.5023715957)]

ZTI_6_2_A = np.array([[[2.0, 1], [2, 1]], [[2, 0], [0, 1]]])
ZTI_6_2_B = np.array([[[2.0], [0]], [[1], [1]]])
# Printed for u = +Kx.
ZTI_6_2_GAIN = np.array([[[-89.579, -69.882]], [[4.4698, -35.807]], [[70.575, 18.009]]])
ZTI_6_2_LOOP_STABLE = [(-np.inf, -1.4338108), (-1.0845932, 1.2787580)]

# TB's example, with the poles ρ² - 1 and -(1 + ρ)⁴.
QUARTIC = np.array(
    [
        [[-1.0, 0], [0, -1]],
        [[-8, 4], [-8, 4]],
        [[-13, 7], [-14, 8]],
        [[-8, 4], [-8, 4]],
        [[-2, 1], [-2, 1]],
    ]
)
LIFTED_QUARTIC_STABLE = [(-32.8914765721, -4.9078279782), (-1.2262724340, 1.0)]


def second_order(mass, damping, stiffness):
    """Return the coefficients of A for ``M q'' + C(ρ) q' + K(ρ) q = 0``."""
    n = len(mass)
    A = np.zeros((max(len(damping), len(stiffness)), 2 * n, 2 * n))
    A[0, :n, n:] = np.eye(n)
    A[: len(stiffness), n:, :n] = -np.linalg.solve(mass, np.array(stiffness))
    A[: len(damping), n:, n:] = -np.linalg.solve(mass, np.array(damping))
    return A


# Meijaard, Papadopoulos, Ruina and Schwab (2007); the states are lean, steer and their rates.
_M = np.array([[80.81722, 2.31941332208709], [2.31941332208709, 0.29784188199686]])
_C1 = np.array([[0, 33.86641391492494], [-0.85035641456978, 1.68540397397560]])
_K0 = np.array([[-80.95, -2.59951685249872], [-2.59951685249872, -0.80329488458618]])
_K2 = np.array([[0, 76.59734589573222], [0, 2.65431523794604]])
_ZERO = np.zeros((2, 2))
BICYCLE = second_order(_M, [_ZERO, _C1], [9.81 * _K0, _ZERO, _K2])
BICYCLE_B = np.vstack([np.zeros((2, 1)), np.linalg.solve(_M, [[0], [1]])])
BICYCLE_STABLE = [(4.29238253634111, 6.02426201538837)]

# The ROLMIP manual, section 7.1, in discrete time.
_FIRST, _SECOND = np.array([[0.1, 0.9], [0, 0.1]]), np.array([[0.5, 0], [1, 0.5]])
SEGMENT = np.array([_SECOND, _FIRST - _SECOND])
SEGMENT_STABLE = [(-0.4277394571, 1.6541545514)]

# Zelentsovsky (1994).
SPRING = np.array([[[0.0, 1], [-2, -1]], [[0, 0], [-1, 0]]])

# Hodges and Pierce, section 5.2.
FLUTTER = second_order(
    np.array([[1, 0.1], [0.1, 0.24]]),
    [_ZERO],
    [np.diag([0.16, 0.24]), _ZERO, np.array([[0, 0.1], [0, -0.03]])],
)


def rescaled(A, scales):
    """Return the coefficients for states measured in other units."""
    scales = np.asarray(scales, dtype=float)
    return np.asarray(A) * scales / scales[:, None]


def hidden_window(peak, n=20, center=0.3137, seed=0):
    """Return a dense model with one pole at ``peak - (ρ - center)²`` and the rest well inside."""
    rng = np.random.default_rng(seed)
    A = np.zeros((3, n, n))
    A[:, 0, 0] = peak - center**2, 2 * center, -1
    A[:2, 1:, 1:] = rng.standard_normal((2, n - 1, n - 1)) / np.sqrt(n)
    A[0, 1:, 1:] -= 2.5 * np.eye(n - 1)
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return Q @ A @ Q.T


def near_boundary(rng, n, margin, degree=1, discrete=False, points=101):
    """Return a random dense family whose worst pole on a grid of [-1, 1] is `margin` inside."""
    A = rng.standard_normal((degree + 1, n, n)) / np.sqrt(n)
    grid = np.linspace(-1, 1, points)[:, None] ** np.arange(degree + 1)
    poles = np.linalg.eigvals(np.tensordot(grid, A, 1))
    if discrete:
        return A * (1 - margin) / np.abs(poles).max()
    A[0] -= (poles.real.max() + margin) * np.eye(n)
    return A


def turning_modes(n, seed=0):
    """Return ``(I + ρN) J (I - ρN)``: fixed poles, and modes that turn too far for a constant P."""
    rng, half = np.random.default_rng(seed), n // 2
    J = rng.normal(size=(n, n)) / n**0.5
    J -= (np.linalg.eigvals(J).real.max() + 0.1) * np.eye(n)
    N = np.zeros((n, n))
    N[:half, half:] = 2 * rng.normal(size=(half, n - half)) / n**0.5
    return np.array([J, N @ J - J @ N, -N @ J @ N])
