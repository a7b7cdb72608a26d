"""Proved robust stability and gain scheduling for parameter-dependent linear systems.

The names in ``__all__``, and those in ``control_ppdq.lmi.__all__``, are the public API.
"""

from . import _released, lmi
from .analysis.domain._result import StabilityDomain
from .analysis.frequency._classical import WorstCaseMargins
from .analysis.norms._bounds import NormBounds
from .analysis.norms._disk_margin import DiskMargin
from .analysis.polytopes._single import (
    PositiveRealResult,
    polynomial_roots,
    polynomial_stability,
    strictly_positive_real,
)
from .analysis.polytopes._stability import box_stability, polytope_stability
from .analysis.polytopes._vertices import MatrixFraction, box_vertices
from .analysis.rates._margin import RateMargin
from .analysis.stability._margin import StabilityMargin
from .api._builders import append, augw, feedback, interconnect, pade, parallel, pdtf, pid, series
from .api._family_plots import bode_plot, nyquist_plot, step_plot
from .api._pole_plots import pole_locus_plot, stability_map_plot, stability_plot
from .api._statespace import ParameterDependentStateSpace, pdss
from .api._uncertainty import delay, dynamic_uncertainty
from .design.fixed_order._controller import RobustController, robust_controller
from .design.fixed_order._templates import ControllerTemplate
from .design.hinfinity._result import HinfController
from .design.observer._result import Observer, OutputFeedback
from .design.state_feedback._result import StateFeedback
from .errors import (
    CertificateFileError,
    NoCertificateError,
    NotStabilizableError,
    ParameterNotFixedError,
    PPDQError,
    ProblemTooLargeError,
    UnstableError,
)
from .files._certificates import load_certificate
from .files._results import load_result
from .modeling._exponential import expm
from .modeling._parametric import ParametricMatrix, parameter
from .modeling._polynomial import PolynomialMatrix
from .proof._norms import NormCertificate
from .proof._polytope import PolytopeCertificate
from .proof._results import Witness
from .readers._tables import table
from .regions import Region, disk, half_plane, sector
from .results._certificate import LyapunovCertificate
from .results._verdict import StabilityResult
from .system._lifting import AffineLift

_released.register_old_paths()

__version__ = "0.2.0"

__all__ = [
    "AffineLift",
    "CertificateFileError",
    "ControllerTemplate",
    "DiskMargin",
    "HinfController",
    "LyapunovCertificate",
    "MatrixFraction",
    "NoCertificateError",
    "NormBounds",
    "NormCertificate",
    "NotStabilizableError",
    "Observer",
    "OutputFeedback",
    "PPDQError",
    "ParameterDependentStateSpace",
    "ParameterNotFixedError",
    "ParametricMatrix",
    "PolynomialMatrix",
    "PolytopeCertificate",
    "PositiveRealResult",
    "ProblemTooLargeError",
    "RateMargin",
    "Region",
    "RobustController",
    "StabilityDomain",
    "StabilityMargin",
    "StabilityResult",
    "StateFeedback",
    "UnstableError",
    "Witness",
    "WorstCaseMargins",
    "append",
    "augw",
    "bode_plot",
    "box_stability",
    "box_vertices",
    "delay",
    "disk",
    "dynamic_uncertainty",
    "expm",
    "feedback",
    "half_plane",
    "interconnect",
    "lmi",
    "load_certificate",
    "load_result",
    "nyquist_plot",
    "pade",
    "parallel",
    "parameter",
    "pdss",
    "pdtf",
    "pid",
    "pole_locus_plot",
    "polynomial_roots",
    "polynomial_stability",
    "polytope_stability",
    "robust_controller",
    "sector",
    "series",
    "stability_map_plot",
    "stability_plot",
    "step_plot",
    "strictly_positive_real",
    "table",
]
