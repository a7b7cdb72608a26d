"""The public matrix exponential."""

from typing import Any

from ..formula._graph import expm as expm_node
from ..formula._matrix import from_node, model_matrix
from ._operators import holding, matrices_in, read


def expm(M: Any) -> Any:
    """Return the matrix exponential of a formula. Proofs are about the exponential itself.

    `numpy.exp` acts entry by entry. For the hold of a plant, use its ``sample``, which calls this.

    Parameters
    ----------
    M : matrix
        A square matrix of numbers and of formulas in named parameters, or a scalar.

    Returns
    -------
    ParametricMatrix or ndarray
        An array if `M` holds numbers only.

    See Also
    --------
    ParameterDependentStateSpace.sample

    Examples
    --------
    >>> from control_ppdq import parameter, pdss
    >>> h = parameter("h", (0.1, 1))
    >>> turn = expm([[-h, 3 * h], [-3 * h, 0]])
    >>> pdss(turn, dt=True).robust_stability()
    stable for constant h in [0.1, 1], proved; in discrete time
    """
    formula = read(M, "M", True)
    if formula.shape not in ((), formula.shape[:1] * 2):
        raise ValueError(
            f"M has shape {formula.shape}, but only a square matrix has an exponential. For that "
            "of each entry, use np.exp."
        )
    matrix = model_matrix(formula)
    result = holding(from_node(expm_node(matrix.node), matrix.ranges, matrix.notes), formula.shape)
    return result if any(True for _ in matrices_in(M)) else result()
