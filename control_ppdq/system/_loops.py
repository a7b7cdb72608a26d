"""Which models are proved at every frequency, and the claims about them."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..core._validation import MAX_PARAMETERS
from ..errors import ProblemTooLargeError
from ..formula._formula_text import UndefinedError
from ..formula._matrix import values_on
from ..modeling._parametric import ParametricMatrix
from ..proof._margins import Vary
from ..proof.frequency._claim import FrequencyClaim
from ..proof.frequency._lft import lft_of
from ..regions import Region, read_region
from ..search._bracket import require_values
from ._model import Model, Rates

# A Lyapunov matrix has terms in all parameters at once, which from this many outgrow scalings,
_MANY_PARAMETERS = 5
# unless the model has few enough states for exact algebra,
_FEW_STATES = 8
# or its parameters are repeated in more channels than this.
_MOST_CHANNELS = 24


def needs_frequencies(model: Model, region: Region | None = None, rates: Rates = ()) -> bool:
    """Tell whether no Lyapunov matrix can be sought. Refuse what is asked in vain of a block."""
    model.require_frequency_question(region, rates)
    has_too_many = _wide_sides(model) > MAX_PARAMETERS
    return bool(model.channels) or (has_too_many and _is_plain(model, region, rates))


def suits_frequencies(model: Model, region: Region | None = None, rates: Rates = ()) -> bool:
    """Tell from sizes alone whether a proof at every frequency is the one to try first."""
    if needs_frequencies(model, region, rates):
        return True
    if may_take_either_proof(model, region, rates):
        with suppress(ProblemTooLargeError, UndefinedError):
            lft = lft_of(loop_claim(model))
            return not lft.parts and lft.size <= _MOST_CHANNELS
    return False


def may_take_either_proof(model: Model, region: Region | None, rates: Rates) -> bool:
    """Tell, without the exact count of channels, whether both kinds of proof may suit."""
    is_large = _wide_sides(model) >= _MANY_PARAMETERS and model.nstates > _FEW_STATES
    if is_large and _is_plain(model, region, rates) and not needs_frequencies(model, region, rates):
        with suppress(ProblemTooLargeError, UndefinedError):
            return _fewest_channels(model) <= _MOST_CHANNELS
    return False


def _fewest_channels(model: Model, rounding: float = 1e-9) -> int:
    """Add up the ranks by which each parameter changes A. The exact count takes far longer."""
    box = model.box
    points = np.tile(box.center, (len(box.sides) + 1, 1))
    np.fill_diagonal(points[1:], [high for _, high in box.sides])
    center, *moved = values_on(model.matrices.A, box, points)
    return int(np.linalg.matrix_rank(moved - center, rounding * np.abs(center).max()).sum())


def _wide_sides(model: Model) -> int:
    return sum(low < high for low, high in model.box.sides)


def _is_plain(model: Model, region: Region | None, rates: Rates) -> bool:
    discrete = bool(model.dt)
    return not any(rates) and read_region(region, discrete) == read_region(None, discrete)


def checked(model: Model) -> Model:
    """Do as `Model.checked`, for any number of parameters."""
    if _wide_sides(model) <= MAX_PARAMETERS:
        return model.checked()
    require_values(model.formulas, model.box)
    model.require_causal(is_final=True)
    return model


def loop_claim(model: Model) -> FrequencyClaim:
    """Return the claim that `model` is stable on its box, for all values of its blocks."""
    if not model.matrices.A.shape[0]:
        raise ValueError("The system is a static gain, with no poles. Connect it to a plant first.")
    question = model.matrices, model.box, model.channels, bool(model.dt)
    return FrequencyClaim(*question, scope=model.scope, period=float(model.dt or 1))


def read_vary(vary: Any, model: Model) -> Vary:
    """Read the names that a margin scales. ``None`` stands for all, however they are given."""
    if vary is None:
        return None
    known = [p.name for p in model.stated_parameters] + [block.name for block in model.blocks]
    is_one = isinstance(vary, str | ParametricMatrix) or not isinstance(vary, Iterable)
    names = [vary] if is_one else list(vary)
    if isinstance(vary, Mapping) or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"vary takes names, and no values or formulas. Pass a list such as {known[:1]}."
        )
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"vary names {unknown[0]!r}, but the system depends on "
            f"{', '.join(known) or 'nothing'}. Name some of those, or leave vary out."
        )
    if not names:
        raise ValueError("vary is empty, so nothing would be scaled. Name some, or leave it out.")
    return None if set(names) == set(known) else tuple(name for name in known if name in names)
