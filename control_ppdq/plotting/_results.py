"""The plots behind the results' ``plot`` methods."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._text import rounded_up
from ..expressions._polynomial import PolynomialMatrix
from ..norms._frozen_norm import FrozenSystem
from ..proof._lyapunov import LyapunovCertificate
from ..proof._norms import NormBounds
from ..system._feedback import StateFeedback
from ._axes import axes_or_new, grid, label_parameter_axis, line_style

_LONGEST_LEGEND = 12


def certificate_plot(certificate: LyapunovCertificate, ax: Any) -> Any:
    ax, claim = axes_or_new(ax), certificate._claim
    points = grid(claim.interval, claim.A.shape[0])
    slope = certificate.P.derivative()
    curves = []
    for rho in points:
        A, P, dP = (PolynomialMatrix(M(rho)) for M in (claim.A, certificate.P, slope))
        residuals = claim.residuals(A, P, dP if claim.needs_derivative else None)
        curves.append((_least_eigenvalue(P), min(map(_least_eigenvalue, residuals))))
    residual = "$-(A^T P + PA)$" if claim.is_hurwitz else "Lyapunov residual"
    for curve, label in zip(np.transpose(curves), ("$P$", residual), strict=True):
        ax.semilogy(points, curve, label=label, **line_style(points))
    label_parameter_axis(ax, claim.parameter, claim.interval, claim.fit)
    ax.set_ylabel("Smallest eigenvalue")
    ax.set_title(f"Lyapunov certificate of degree {certificate.degree}")
    ax.legend()
    return ax


def _least_eigenvalue(matrix: PolynomialMatrix) -> float:
    """Go through the inverse, which keeps a small eigenvalue of a badly scaled matrix."""
    M = matrix.coefficients[0]
    try:
        return float(np.linalg.norm(np.linalg.inv(np.linalg.cholesky(M)), 2) ** -2)
    except np.linalg.LinAlgError:
        return np.nan


def gain_plot(design: StateFeedback, ax: Any) -> Any:
    ax, loop = axes_or_new(ax), design.closed_loop
    points = grid(design.interval, 0)
    gains = design.K(points)
    for i, j in np.ndindex(*design.K.shape):
        source = loop.state_labels[j]
        label = source if loop.ninputs == 1 else f"{source} to {loop.input_labels[i]}"
        ax.plot(points, gains[:, i, j], label=label, **line_style(points))
    label_parameter_axis(ax, loop.parameter, design.interval, loop._fit)
    ax.set_ylabel("Gain")
    ax.set_title(f"Gain schedule of degree {design.degree}")
    if gains[0].size <= _LONGEST_LEGEND:
        ax.legend()
    return ax


def norm_plot(bounds: NormBounds, ax: Any) -> Any:
    if bounds.lower == np.inf:
        raise ValueError(f"There is nothing to plot. The {bounds}.")
    ax, claim = axes_or_new(ax), bounds._claim
    low, high = claim.interval
    # The peak can be far narrower than the grid, so close in on it from both sides.
    steps = (high - low) * 0.5 ** np.arange(6, 20)
    near_peak = np.clip(bounds.rho + np.array([*-steps, 0, *steps]), low, high)
    points = np.union1d(np.linspace(low, high, 101), near_peak)
    values = np.array([FrozenSystem(claim, rho).estimate().value for rho in points])
    ax.plot(points, values, label="frozen norm")
    ax.plot(bounds.rho, bounds.lower, "o", clip_on=False, label=f"attained: {bounds.lower:.7g}")
    if bounds.upper < np.inf:
        label = f"proved: {rounded_up(bounds.upper):.7g}"
        ax.axhline(bounds.upper, color="tab:red", linestyle="--", label=label)
    if 0 < 1e3 * values.min() < values.max():
        ax.set_yscale("log")
    label_parameter_axis(ax, claim.parameter, claim.interval, claim.fit)
    ax.set_ylabel(claim.name)
    ax.legend()
    return ax
