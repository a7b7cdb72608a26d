"""Which call of `parameter` a polynomial comes from, and the name that it prints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..core._warnings import warn

# The origin of whatever has drawn the warning, so that the rest of its formula draws none.
_ALREADY_WARNED = object()


class Symbol(NamedTuple):
    """A polynomial's parameter as the user knows it. It has no part in the value."""

    name: str | None = None
    origin: object = None

    def of_constant(self) -> Symbol:
        """Return what a constant passes on: it depends on no symbol, so it clashes with none."""
        return self if self.origin in (None, _ALREADY_WARNED) else Symbol(self.name)


NO_SYMBOL = Symbol()


def new_symbol() -> Symbol:
    """Return a symbol that is separate from every other."""
    return Symbol(origin=object())


def merged(symbols: Sequence[Symbol]) -> Symbol:
    """Return the symbol of a formula in `symbols`, and warn if they are separate."""
    distinct = dict.fromkeys(symbols)
    distinct.pop(NO_SYMBOL, None)
    if len(distinct) < 2:
        return next(iter(distinct), NO_SYMBOL)
    name = next((symbol.name for symbol in distinct if symbol.name), None)
    origins = {symbol.origin for symbol in distinct} - {None}
    if len(origins) < 2:
        return Symbol(name, next(iter(origins), None))
    if _ALREADY_WARNED not in origins:
        warn(
            "Two separate symbols meet here, but every parameter() is the same parameter, so "
            "k1 - k2 is 0. If they are one quantity, call parameter() once and reuse it. For "
            "independent parameters, see box_stability."
        )
    return Symbol(name, _ALREADY_WARNED)
