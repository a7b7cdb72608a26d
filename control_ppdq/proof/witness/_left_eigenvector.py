"""A simple pole and its left eigenvector, enclosed for every matrix in an array of balls.

Nothing here needs a polynomial: any model whose entries can be enclosed will do.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from flint import acb, acb_mat, arb, arb_mat

from ...core._shapes import QuadraticForm
from ...core._types import AnyArray
from ...core._work import check_time
from ..arithmetic._exact import rational

# Each try widens the box by this factor; one that contracts at all does so within a few tries.
_INFLATION = 4
_TRIES = 5


class EnclosedPole:
    """Krawczyk's test on ``wᵀA = λwᵀ``, with one entry of w fixed (Rump, Acta Numerica 2010, 13).

    If `is_enclosed`, each matrix in `A` has exactly one solution in the box, which therefore
    moves continuously with the matrix. The box is real if `guess` is nearest to a real pole.
    """

    def __init__(self, A: AnyArray, guess: complex) -> None:
        middle = A.astype(float)
        balanced, (scales, _) = scipy.linalg.matrix_balance(middle.T, permute=False, separate=True)
        poles, vectors = np.linalg.eig(balanced)
        nearest = np.argmin(np.abs(poles - guess))
        pole, w = poles[nearest], vectors[:, nearest]
        self.is_real = bool(pole.imag == 0)
        pole, w = (pole.real, w.real) if self.is_real else (pole, w)
        self._matrix = arb_mat if self.is_real else acb_mat
        # The unknowns are w, with λ in the place of its largest entry.
        self._fixed, self._w, self._pole = int(np.argmax(np.abs(w))), w * scales, pole.item()
        jacobian = balanced - pole * np.eye(len(w))
        jacobian[:, self._fixed] = -w
        units = np.where(np.arange(len(w)) == self._fixed, 1, scales)
        try:
            inverse = units[:, None] * np.linalg.inv(jacobian) / scales
        except np.linalg.LinAlgError:
            self.is_enclosed = False
            return
        self._inverse = self._matrix(inverse.tolist())
        self.is_enclosed = self._contracts(A)

    def _contracts(self, A: AnyArray) -> bool:
        image = self._image(A, np.zeros(len(A)))
        for _ in range(_TRIES):
            ball = arb(0, 1) if self.is_real else acb(arb(0, 1), arb(0, 1))
            radii = [_INFLATION * h.abs_upper() + np.finfo(float).tiny for h in image]
            self._box = np.array([ball * radius for radius in radii], dtype=object)
            image = self._image(A, self._box)
            if all(h.contains_interior(k) for h, k in zip(self._box, image, strict=True)):
                return True
        return False

    def _solution(self, step: AnyArray) -> tuple[arb | acb, AnyArray]:
        """Return λ and w, this `step` away from the guess."""
        w = self._w.astype(object) + step
        w[self._fixed] = self._w[self._fixed].item()
        return self._pole + step[self._fixed], w

    def _image(self, A: AnyArray, box: AnyArray) -> AnyArray:
        """Return the Krawczyk operator of `box`, which holds every solution that `box` does."""
        check_time()
        n, matrix = len(A), self._matrix
        identity = matrix(n, n, 1)
        transposed, guess = matrix(A.T.tolist()), matrix(n, 1, self._w.tolist())
        residual = transposed * guess - guess * self._pole
        pole, w = self._solution(box)
        jacobian = transposed - identity * matrix([[pole]])[0, 0]
        for row in range(n):
            jacobian[row, self._fixed] = -w[row]
        spread = (identity - self._inverse * jacobian) * matrix(n, 1, box.tolist())
        return np.array((spread - self._inverse * residual).entries(), dtype=object)

    @property
    def pole(self) -> acb:
        return acb(self._solution(self._box)[0])

    def eigenvector(self, A: AnyArray) -> AnyArray:
        """Enclose w more tightly, for a matrix among those that the test was made for."""
        return self._solution(self._image(A, self._box))[1]

    def is_outside(self, forms: Sequence[QuadraticForm]) -> bool:
        """Tell whether the pole is enclosed, and certain to be outside one of the shapes."""
        if not self.is_enclosed:
            return False
        x, y = self.pole.real, abs(self.pole.imag)
        return any(
            a + 2 * (b * x + turn * y) + c * (x * x + y * y) >= 0
            for a, b, turn, c in (map(rational, form) for form in forms)
        )


def pole_lost_between(
    ends: Sequence[tuple[AnyArray, AnyArray]],
    between: AnyArray,
    guess: complex,
    forms: Sequence[QuadraticForm],
) -> complex | None:
    """Return a real pole outside the region that the one input fails to move somewhere.

    `ends` encloses A and b at both ends of a range of ρ, and `between` encloses A on all of it.
    Where ``wᵀb`` changes sign it has a zero, at which Hautus's test fails.
    """
    enclosed = EnclosedPole(between, guess)
    if not (enclosed.is_real and enclosed.is_outside(forms)):
        return None
    first, last = (enclosed.eigenvector(A) @ b for A, b in ends)
    return complex(enclosed.pole) if first * last < 0 else None
