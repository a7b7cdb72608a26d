"""The choice among the synthesis LMIs: their degree, and which matrix follows the parameters."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from ...core._work import OutOfTime, Work
from ...lmi._solver import SolverSettings
from ._blocks import Blocks
from ._central import least_level, riccati_pair
from ._hedging import DesignPlant
from ._varying import Coordinates, Form, Solution, SynthesisLMI

# The degrees of the unknowns, in turn while each lowers the level by this factor.
_DEGREES, _WORTHWHILE = (2, 4, 6, 8, 12), 0.99
# A step with this many unknowns takes about a fifth of a second. A larger LMI is solved only while
# there is no solution, and up to the second number.
_QUICK_UNKNOWNS, _MOST_UNKNOWNS = 1500, 6000
# Newton's equations are held this many times, at eight bytes an entry.
_COPIES = 4
# A controller's poles may be this many times as fast as the plant's or the frozen design's; and
# if that leaves no solution, the second number.
_SPEEDS = (10.0, 1e3)
# The ceiling on the unknowns in those two attempts. Its square bounds the condition of the loop's
# storage function, and with it the rounding in its proof.
_CEILINGS = (1e3, 1e4)
# For an easier proof the ceiling is cut by the first factor, down to the second number.
_LOWER, _LOWEST_CEILING = 10.0, 10.0
# Both choices of the varying matrix are pursued while their levels are within this factor.
_CLOSE = 1.1
# An LMI is refined so many times at most, while its level falls by the second factor. The third
# lightens its regularization.
_MOST_REFINEMENTS, _WORTH_REFINING, _LIGHTER = 4, 0.97, 0.1
# A design that leaves out its term in dρ/dt is tried if it promises this share of the proved gain.
_WORTH_A_GAMBLE = 0.9
# The coordinates come from a plant whose four channels each add this share to the level, at this
# multiple of its least level.
_REFERENCE_SHARE, _REFERENCE_ROOM = 0.1, 2.0
# A frozen design leaves a flexible body's resonances alone, but variation can pump them. So the
# reference excites them too, which takes this larger share.
_FLEXIBLE_SHARE = 1.0
# The rest of the time limit is kept for the controller and its proof.
_SHARE_OF_TIME = 0.5


class LMISearch:
    """`few` is the plant at some points, with no regularization; `least` is its frozen level."""

    def __init__(
        self,
        plant: DesignPlant,
        few: Blocks,
        least: float,
        speed: float,
        limit: int | None,
        settings: SolverSettings,
        work: Work,
    ) -> None:
        self.plant, self.least, self.speed, self.work = plant, least, speed, work
        self.degrees = sorted({d if limit is None else min(d, limit) for d in _DEGREES})
        self.most = min(_MOST_UNKNOWNS, math.sqrt(settings.memory_limit / 8 / _COPIES))
        share = _REFERENCE_SHARE if plant.regularization.corner == math.inf else _FLEXIBLE_SHARE
        reference = replace(plant.regularization, corner=math.inf).complete(few, least, share)
        level = least_level(reference(few), reference.gain, least)
        self.units = Coordinates(*riccati_pair(reference(few), _REFERENCE_ROOM * level), least)
        self.settings, self.remark = settings, ""

    def _lmi(self, plant: DesignPlant, units: Coordinates, form: Form) -> SynthesisLMI:
        return SynthesisLMI(plant, units, form, self.settings)

    def _form(self, x_varies: bool, y_varies: bool, attempt: int = 0) -> Form:
        return Form(
            self.degrees[0], x_varies, y_varies, _SPEEDS[attempt] * self.speed, _CEILINGS[attempt]
        )

    @property
    def is_large(self) -> bool:
        """Whether a design for frozen parameters, which needs no LMI, should have the first try."""
        return self._lmi(self.plant, self.units, self._form(True, False)).unknowns > _QUICK_UNKNOWNS

    def solved(
        self, cover: float, backoff: float, proved: Callable[[], float]
    ) -> Iterator[Iterator[Solution]]:
        """Yield the solutions of LMIs that need no dρ/dt, then others if far below `proved`."""
        plant, best = self.plant.weighed(cover, cover), None
        for attempt in range(len(_SPEEDS)):
            forms = [self._form(x, not x, attempt) for x in (True, False)]
            if best := self._best(plant, forms, self.degrees[: None if attempt == 0 else 2]):
                for lmi in self._milder(best, proved):
                    yield filter(lambda x: not x.is_delicate, lmi.solutions(backoff))
                if proved() == math.inf:
                    yield filter(lambda x: x.is_delicate, best.solutions(backoff))
                elif lmi.form.ceiling < _CEILINGS[0] and _WORTH_A_GAMBLE**3 * proved() < lmi.least:
                    # Rounding sets the limit here, and would do so for any other design.
                    return
                break
        both = self._lmi(plant, self.units, self._form(True, True))
        if best:
            form = best.form._replace(x_varies=True, y_varies=True)
            both = self._lmi(best.design_plant, best.rebalanced(), form)
        if (
            both.drifts
            and both.unknowns <= self.most
            and self.least < _WORTH_A_GAMBLE**2 * proved()
        ):
            self.work.report("synthesis LMI in which both matrices vary")
            if both.minimize() < _WORTH_A_GAMBLE * proved():
                yield both.solutions(backoff)

    def _milder(self, lmi: SynthesisLMI, proved: Callable[[], float]) -> Iterator[SynthesisLMI]:
        """Yield `lmi`, then lower its ceiling while rounding keeps the proofs far above it."""
        yield lmi
        while lmi.form.ceiling > _LOWEST_CEILING and lmi.least < _WORTH_A_GAMBLE**3 * proved():
            self.work.report("synthesis LMI with a lower ceiling")
            form = lmi.form._replace(ceiling=lmi.form.ceiling / _LOWER)
            lmi = self._lmi(lmi.design_plant, lmi.rebalanced(), form)
            if not lmi.minimize() < _WORTH_A_GAMBLE * proved():
                return
            yield lmi

    def _best(
        self, plant: DesignPlant, forms: list[Form], degrees: list[int]
    ) -> SynthesisLMI | None:
        """Raise the degree while that pays."""
        best: SynthesisLMI | None = None
        with suppress(OutOfTime), self.work.share(_SHARE_OF_TIME, "LMIs"):
            for degree in degrees:
                units, before = (best.rebalanced(), best.least) if best else (self.units, math.inf)
                lmis = [self._lmi(plant, units, x._replace(degree=degree)) for x in forms]
                lmis = lmis if lmis[0].drifts else lmis[:1]
                if lmis[0].unknowns > (min(_QUICK_UNKNOWNS, self.most) if best else self.most):
                    too_large = f"its LMI would have {lmis[0].unknowns} unknowns; reduce the plant"
                    self.remark = self.remark or too_large
                    break
                for lmi in lmis:
                    self.work.report(f"degree {degree} of the synthesis LMI")
                    if lmi.minimize() < (best.least if best else math.inf):
                        best = lmi
                if best is None:
                    self.remark = "its LMI has no solution at the degrees that were tried"
                elif best.least > _WORTHWHILE * before or self._is_near_frozen(best):
                    break
                else:
                    forms = [x.form for x in lmis if x.least <= _CLOSE * best.least]
                    for _ in range(_MOST_REFINEMENTS if before == math.inf else 0):
                        if not (refined := self._refined(best)):
                            break
                        best, plant = refined, refined.design_plant
                if not any(lmis[0].degrees):
                    break
        return best

    def _is_near_frozen(self, lmi: SynthesisLMI) -> bool:
        return _WORTHWHILE**2 * lmi.least < self.least

    def _refined(self, lmi: SynthesisLMI) -> SynthesisLMI | None:
        """Return a better LMI, if its states, its ceiling or its regularization hinder this one."""
        plant, form = lmi.design_plant, lmi.form
        options = [(plant, form._replace(ceiling=_CEILINGS[-1]))]
        if any(plant.regularization.weights):
            options.append(
                (replace(plant, regularization=plant.regularization.scaled(_LIGHTER)), form)
            )
        for option in options:
            self.work.report(f"refining the synthesis LMI from the level {lmi.least:.4g}")
            refined = self._lmi(option[0], lmi.rebalanced(), option[1])
            if refined.minimize() < _WORTH_REFINING * lmi.least:
                return refined
        return None
