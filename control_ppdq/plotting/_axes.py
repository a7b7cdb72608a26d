"""The old home of `grid`."""

from ._curves import grid as grid
