"""The exceptions that the library raises."""

from typing import Any


class PPDQError(Exception):
    """Base class of the library's own errors."""


class _WitnessedError(PPDQError):
    def __init__(self, message: str, witness: Any = None) -> None:
        super().__init__(message)
        self.witness = witness


class UnstableError(_WitnessedError):
    """The call needs a stable system; ``witness`` is a `Witness` that this one is not."""


class NotStabilizableError(_WitnessedError):
    """No gain can move the pole that ``witness``, a `Witness`, names."""


class NoCertificateError(PPDQError):
    """No proof or design was found, though nothing shows the system to be unstable.

    ``infeasible`` is true when the solver found the LMI infeasible at the degree asked for. That
    is its finding, and not a proof. It is false when the solver failed, or the search only ended.
    """

    def __init__(self, message: str, infeasible: bool = False) -> None:
        super().__init__(message)
        self.infeasible = infeasible


class DestabilizedError(UnstableError, NoCertificateError):
    """A signal within the rate makes the state grow, so that no LMI for that rate is feasible.

    Release 0.1 raised `NoCertificateError` here, and its programs still catch this as one.
    """

    def __init__(self, message: str, witness: Any = None) -> None:
        super().__init__(message, witness)
        self.infeasible = True


class ProblemTooLargeError(PPDQError, ValueError):
    """The request is past a size limit and was refused before the work began."""


class CertificateFileError(PPDQError, ValueError):
    """A file is damaged, too new, too large, or does not prove what it claims."""


# An AttributeError, because StateSpace.__truediv__ swallows ValueError.
class ParameterNotFixedError(PPDQError, AttributeError):
    """Code that handles one LTI system read a matrix that depends on the parameter."""
