"""What the dual of a cell without scalings says: which perturbation to try, and which side to cut.

The dual is a covariance of the channels' outputs v and inputs y. If ``v = δy`` held in each channel
for the δ of one parameter point, that point would break the claim. The misfit is what the scalings
lose, and a cut helps most where it is largest.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core._budget import CALL, spend
from ...core._types import AnyArray, Array, ComplexArray, Point
from ...formula._values import values_at
from ...proof.frequency._lft import LFT, Group, Patch

# Formulas and delays are fitted to the dual on a grid of this many values of each parameter.
_GRID = 33
# A channel that G alone settles has no D. It counts as if it had this share of the mean.
_LEAST_WEIGHT = 0.01


class _Moments(NamedTuple):
    """The covariances of a `channel` that has a variable, weighted by D."""

    channel: Group
    vv: float
    vy: complex
    yy: float

    def misfit(self, delta: AnyArray) -> Array:
        """Return the variance of ``v - δy``."""
        return np.asarray(self.vv - 2 * (delta.conj() * self.vy).real + abs(delta) ** 2 * self.yy)


class Reading(NamedTuple):
    """The `point` that fits a dual best, and for each side the misfit that a cut would lower."""

    point: Point
    misfits: Array


@dataclass(frozen=True)
class Dual:
    """The covariance `gram` of ``[v; y]`` for some `channels`, and the diagonal `d` of their D."""

    patch: Patch
    frequency: float
    channels: Sequence[Group]
    gram: ComplexArray
    d: Array

    def _rows(self) -> Iterator[tuple[Group, AnyArray, AnyArray]]:
        """Yield each channel with its rows of v and of y."""
        first = 0
        for channel in self.channels:
            v = np.arange(first, first := first + channel.copies * channel.size)
            yield channel, v, v + len(self.d)

    def blocks(self) -> dict[str, ComplexArray]:
        """Return for each block the matrix of norm one that comes nearest to taking y to v."""
        main, blocks = np.linalg.eigh(self.gram)[1][:, -1], {}
        for channel, v, y in self._rows():
            if channel.kind == "block":
                V, Y = (main[rows].reshape(channel.copies, -1) for rows in (v, y))
                left, _, right = np.linalg.svd(V.T @ Y.conj())
                blocks[channel.name] = left[:, : channel.copies] @ right[: channel.copies]
        return blocks

    def read(self, lft: LFT) -> Reading:
        spend(30 * CALL * len(self.channels))
        P, weights = self.gram, self.d + _LEAST_WEIGHT * self.d.mean()
        moments = [
            _Moments(c, weights[v] @ P[v, v].real, weights[v] @ P[v, y], weights[v] @ P[y, y].real)
            for c, v, y in self._rows()
            if c.variable >= 0
        ]
        sides = self.patch.ranges[: len(lft.names)]
        point = np.array([low / 2 + high / 2 for low, high in sides])
        users: list[list[_Moments]] = [[] for _ in sides]
        for own in moments:
            for axis in axes_of(lft, own.channel.variable):
                users[axis].append(own)
        misfits = np.zeros(len(sides))
        for axis, side in enumerate(sides):
            if users[axis] and side[0] < side[1]:
                point[axis], misfits[axis] = self._fitted(lft, point, axis, users[axis])
        return Reading(tuple(point.tolist()), misfits)

    def _fitted(
        self, lft: LFT, point: Array, axis: int, users: Sequence[_Moments]
    ) -> tuple[float, float]:
        """Return the best value along `axis`, and the part of the misfit there that is its own."""
        (low, high), (first, *others) = self.patch.ranges[axis], users
        if first.channel.kind == "real" and first.channel.variable == axis and not others:
            delta = np.clip(first.vy.real / (first.yy or 1.0), -1, 1)
            value = low / 2 + high / 2 + delta * (high / 2 - low / 2)
            return min(max(value, low), high), float(first.misfit(delta))
        points = np.tile(point, (_GRID, 1))
        points[:, axis] = np.linspace(low, high, _GRID)
        values = _variables_at(lft, points)
        misfits, shares = [], []
        for own in users:
            start, stop = self.patch.ranges[own.channel.variable]
            column = values[:, own.channel.variable]
            misfits.append(own.misfit(self._delta(lft, own.channel, column)))
            shares.append(np.ptp(column) / (stop - start or 1.0))
        best = np.argmin(np.sum(misfits, axis=0))
        return float(points[best, axis]), float(np.array(misfits)[:, best] @ shares)

    def _delta(self, lft: LFT, channel: Group, values: Array) -> AnyArray:
        """Return what these `values` of its variable make of a channel, as `response` scales it."""
        low, high = self.patch.ranges[channel.variable]
        offsets, radius = values - (low / 2 + high / 2), high / 2 - low / 2
        if channel.kind == "real" or not (unit := unit_angle(lft, channel, self.frequency)):
            return offsets / (radius or 1.0)
        if lft.is_arc(channel, self.patch):
            return np.asarray(np.tan(unit * offsets / 2) / (math.tan(unit * radius / 2) or 1.0))
        return np.exp(-1j * unit * values) if unit < math.inf else 0 * values


def unit_angle(lft: LFT, delay: Group, frequency: float) -> float:
    """Return the angle by which each unit of a delay's variable turns a signal."""
    if delay.is_phase:
        return 1.0
    return 2 * math.atan(frequency) if lft.claim.discrete else frequency


def axes_of(lft: LFT, variable: int) -> list[int]:
    """Return the sides on which a variable depends."""
    if variable < len(lft.names):
        return [variable]
    return [lft.names.index(name) for name in lft.parts[variable - len(lft.names)].names]


def _variables_at(lft: LFT, points: Array) -> Array:
    values = np.hstack([points, np.zeros((len(points), len(lft.parts)))])
    named = dict(zip(lft.names, points.T, strict=True))
    for row, variables in lft.part_rows:
        values[:, variables] = values_at(row, named)[:, 0]
    return values
