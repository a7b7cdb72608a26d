"""Moved."""

from ._parametric import checked_name as checked_name
from ._parametric import parameter as parameter
