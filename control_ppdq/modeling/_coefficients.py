"""Moved."""

from ..formula._polynomial import UNIT as UNIT
from ..formula._polynomial import coefficients_in as coefficients_in
from ..formula._polynomial import common_form as common_form
from ._polynomial import checked_form as checked_form
