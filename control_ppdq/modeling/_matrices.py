"""Moved."""

from ..formula._matrix import Matrices as Matrices
from ..formula._matrix import as_written as as_written
from ..formula._matrix import in_parameters as in_parameters
from ..formula._matrix import ranges_of as ranges_of
