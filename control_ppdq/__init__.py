"""Proved robust stability and gain scheduling for parameter-dependent linear systems.

The names in ``__all__``, and those in ``control_ppdq.lmi.__all__``, are the public API.
"""

from . import _released, lmi
from .design.fixed_order._controller import RobustController, robust_controller
from .design.fixed_order._templates import ControllerTemplate
from .domain._domain import StabilityDomain
from .errors import (
    CertificateFileError,
    NoCertificateError,
    NotStabilizableError,
    ParameterNotFixedError,
    PPDQError,
    ProblemTooLargeError,
    UnstableError,
)
from .expressions._parameters import parameter
from .expressions._parametric import ParametricMatrix
from .expressions._polynomial import PolynomialMatrix
from .expressions._tables import table
from .files._results import load_result
from .norms._bounds import NormBounds
from .norms._disk_result import DiskMargin
from .polytopes._positive_real import strictly_positive_real
from .polytopes._single import PositiveRealResult, polynomial_roots, polynomial_stability
from .polytopes._stability import box_stability, polytope_stability
from .polytopes._vertices import MatrixFraction, box_vertices
from .proof._lyapunov import LyapunovCertificate, load_certificate
from .proof._norms import NormCertificate
from .proof._polytope import PolytopeCertificate
from .proof._results import StabilityResult, Witness
from .regions import Region, disk, half_plane, sector
from .stability._margin import StabilityMargin
from .stability._rate_margin import RateMargin
from .system._builders import augw, interconnect, pade, pdtf
from .system._feedback import StateFeedback
from .system._hinfinity import HinfController
from .system._lifting import AffineLift
from .system._observers import Observer, OutputFeedback
from .system._pole_plots import pole_locus_plot, stability_map_plot, stability_plot
from .system._statespace import ParameterDependentStateSpace, pdss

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
    "augw",
    "box_stability",
    "box_vertices",
    "disk",
    "half_plane",
    "interconnect",
    "lmi",
    "load_certificate",
    "load_result",
    "pade",
    "parameter",
    "pdss",
    "pdtf",
    "pole_locus_plot",
    "polynomial_roots",
    "polynomial_stability",
    "polytope_stability",
    "robust_controller",
    "sector",
    "stability_map_plot",
    "stability_plot",
    "strictly_positive_real",
    "table",
]
