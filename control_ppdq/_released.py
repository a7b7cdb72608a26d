"""Where the pickles of earlier releases look for each class and function, and where it is now."""

import importlib
import sys
from types import ModuleType

# {module in the pickle: {name in the pickle: today's module}}. A name that has changed follows its
# module, after a colon.
_PICKLED = {
    "_shapes": {
        "Disk": "core._shapes",
        "HalfPlane": "core._shapes",
        "Sector": "core._shapes",
    },
    "_work": {"OutOfTime": "core._work"},
    "analysis._domain": {"StabilityDomain": "analysis.domain._result"},
    "design.fixed_order._controller": {"RobustController": "design.fixed_order._controller"},
    "design.fixed_order._templates": {"ControllerTemplate": "design.fixed_order._templates"},
    "domain._domain": {"StabilityDomain": "analysis.domain._result"},
    "expressions._box": {"Box": "core._box"},
    "expressions._formula_text": {"UndefinedError": "formula._formula_text"},
    "expressions._graph": {"from_records": "formula._node"},
    "expressions._matrices": {"Matrices": "formula._matrix"},
    "expressions._parametric": {
        "ParametricMatrix": "modeling._parametric",
        "formula_of": "modeling._parametric",
    },
    "expressions._polynomial": {
        "PolynomialMatrix": "modeling._polynomial",
        "_unpickled": "modeling._polynomial",
        "named": "modeling._polynomial",
    },
    "lmi._problem": {"Solution": "lmi._problem"},
    "norms._bounds": {"NormBounds": "analysis.norms._bounds"},
    "norms._disk_result": {"DiskMargin": "analysis.norms._disk_margin"},
    "polynomial": {"PolynomialMatrix": "modeling._polynomial"},
    "polytopes._single": {"PositiveRealResult": "analysis.polytopes._single"},
    "polytopes._vertices": {"MatrixFraction": "analysis.polytopes._vertices"},
    "polytopic._controller": {"RobustController": "design.fixed_order._controller"},
    "polytopic._single": {"PositiveRealResult": "analysis.polytopes._single"},
    "polytopic._templates": {"ControllerTemplate": "design.fixed_order._templates"},
    "polytopic._vertices": {"MatrixFraction": "analysis.polytopes._vertices"},
    "proof._fit": {"Fit": "proof._claim"},
    "proof._hermite": {
        "ExactCertificate": "proof._hermite",
        "HermiteCertificate": "proof._hermite",
    },
    "proof._lyapunov": {
        "LyapunovCertificate": "results._certificate",
        "StabilityClaim": "proof._lyapunov",
    },
    "proof._norms": {
        "GainCertificate": "proof._norms",
        "Matrices": "formula._matrix",
        "NormBounds": "analysis.norms._bounds",
        "NormCertificate": "proof._norms",
        "NormClaim": "proof._norms",
    },
    "proof._polytope": {
        "Cut": "proof._polytope",
        "PolytopeCertificate": "proof._polytope",
        "PolytopeClaim": "proof._polytope",
        "WrittenBoxClaim": "proof._polytope",
    },
    "proof._results": {
        "StabilityResult": "results._verdict",
        "Trajectory": "proof._results",
        "Witness": "proof._results",
    },
    "stability._margin": {"StabilityMargin": "analysis.stability._margin"},
    "stability._rate_margin": {"RateMargin": "analysis.rates._margin"},
    "system._connections": {
        "add": "system._connections",
        "append": "system._connections",
        "bilinear": "system._connections",
        "copies": "system._connections",
        "dual": "system._connections",
        "feedback": "system._connections",
        "invert": "system._connections",
        "multiply": "system._connections",
        "negate": "system._connections",
        "on_common_interval": "system._connections",
        "output_injection": "system._connections",
        "select": "system._connections",
        "state_feedback": "system._connections",
        "subtract": "system._connections",
        "wired": "system._connections",
        "with_control_output": "system._connections",
    },
    "system._feedback": {"StateFeedback": "design.state_feedback._result"},
    "system._hinfinity": {"HinfController": "design.hinfinity._result"},
    "system._lifting": {"AffineLift": "system._lifting"},
    "system._model": {"Model": "system._model"},
    "system._observers": {
        "Observer": "design.observer._result",
        "OutputFeedback": "design.observer._result",
    },
    "system._original": {
        "Derived": "system.fits._original",
        "Discretized": "system.fits._original",
        "Lifted": "system.fits._original",
        "Table": "system.fits._original",
        "Unfitted": "system.fits._original",
        "_unpickled_function": "system.fits._original",
    },
    "system._parameter": {"Parameter": "system._model"},
    "system._scheduling": {"_Dynamics": "system._scheduling"},
    "system._statespace": {
        "AffineLift": "system._lifting",
        "ParameterDependentStateSpace": "api._statespace",
    },
}


def register_old_paths() -> None:
    for old, homes in _PICKLED.items():
        for name, home in homes.items():
            path, _, new_name = home.partition(":")
            module = importlib.import_module(f".{path}", __package__)
            setattr(_module(f"{__package__}.{old}"), name, getattr(module, new_name or name))


def _module(path: str) -> ModuleType:
    """Return the module at `path`, or put an empty one there. The package has loaded its own."""
    if path not in sys.modules:
        _module(path.rpartition(".")[0])
        sys.modules[path] = ModuleType(path)
        sys.modules[path].__path__ = []
    return sys.modules[path]
