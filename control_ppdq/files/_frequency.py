"""A loop with blocks and delays in a file, and its cells. ``docs/files.rst`` defines the format."""

from dataclasses import replace
from typing import Any

from ..core._box import Box
from ..core._types import ComplexArray
from ..core._work import in_time
from ..formula._channels import Block, Delay
from ..formula._matrix import Matrices, ModelMatrix, from_node, model_matrix
from ..proof.frequency._certificate import FrequencyCertificate
from ..proof.frequency._claim import FrequencyClaim, Phase, claim_behind
from ..proof.frequency._lft import MAX_CHANNELS, Cell, Patch
from ._claims import (
    box_record,
    formula_record,
    is_discrete,
    read_box,
    read_period,
    read_scope,
    require_parameters,
    scope_record,
    time_record,
)
from ._formula_codec import decode_formula
from ._json import (
    Record,
    array_of,
    field_of,
    number_record,
    read_interval,
    read_name,
    read_number,
)

# Far more than any search is allowed.
MAX_CELLS = 2**16
# A parameter takes a channel, unless it is fixed or has no effect.
_MOST_PARAMETERS = 2 * MAX_CHANNELS

# The claim


def frequency_record(claim: FrequencyClaim) -> Record:
    box, pairs = claim.box, zip("ABCD", claim.matrices, strict=True)
    return {
        "type": "loop",
        "time": time_record(claim.discrete),
        **({"period": claim.period} if claim.discrete else {}),
        **_question_record(claim),
        **scope_record(claim.scope, box),
        "channels": [_channel_record(channel, box) for channel in claim.channels],
        **{letter: formula_record(M, box) for letter, M in pairs},
    }


def read_frequency(record: Any) -> FrequencyClaim:
    if field_of(record, "type", str, "claim") != "loop":
        raise ValueError('this kind of result needs a claim of the type "loop".')
    items = field_of(record, "channels", list, "claim")
    if len(items) > MAX_CHANNELS:
        raise ValueError(f"it has {len(items)} channels; the limit is {MAX_CHANNELS}.")
    channels, discrete = tuple(map(_read_channel, items)), is_discrete(record)
    period = read_period(record) if discrete else 1.0
    matrices = Matrices(*(_read_formula(record, letter, "claim") for letter in "ABCD"))
    box = read_box(record, "claim", _MOST_PARAMETERS)
    claim = FrequencyClaim(matrices, box, channels, discrete, period=period)
    names = [*box.names, *(block.name for block in claim.blocks)]
    if len(set(names)) < len(names):
        raise ValueError("it gives one name to two different blocks, or to a parameter too.")
    model = [*matrices, *(from_node(delay.length) for delay in claim.delays)]
    require_parameters(box, model)
    claim = _read_question(record, replace(claim, scope=read_scope(record, box, model)), "claim")
    if not claim.is_well_formed:
        raise ValueError("its matrices, channels and ranges do not fit together.")
    return claim


def _read_formula(record: Any, name: str, where: str) -> ModelMatrix:
    formula = decode_formula(field_of(record, name, dict, where), name, _MOST_PARAMETERS)
    if len(formula.shape) != 2:
        raise ValueError(f"{name} is not a matrix.")
    return model_matrix(formula)


def _channel_record(channel: Block | Delay | Phase, box: Box) -> Record:
    if isinstance(channel, Block):
        shape, bound = list(map(int, channel.shape)), float(channel.bound)
        return {"type": "block", "name": channel.name, "shape": shape, "bound": bound}
    kind, key = ("phase", "angle") if isinstance(channel, Phase) else ("delay", "length")
    return {"type": kind, key: formula_record(from_node(channel.length), box)}


def _read_channel(record: Any) -> Block | Delay | Phase:
    where = "a channel"
    if (kind := field_of(record, "type", str, where)) == "block":
        shape = array_of(field_of(record, "shape", list, where), 1, "A block's shape", whole=True)
        if len(shape) != 2 or shape.min() < 1 or shape.max() > MAX_CHANNELS:
            raise ValueError(f"a block's shape must be two numbers from 1 to {MAX_CHANNELS}.")
        name = read_name(field_of(record, "name", str, where))
        return Block(name, (int(shape[0]), int(shape[1])), read_number(record, "bound", where))
    if kind not in ("delay", "phase"):
        raise ValueError(f"a channel is of the unknown type {kind[:40]!r}.")
    formula = _read_formula(record, "length" if kind == "delay" else "angle", where).node
    if formula.shape != (1, 1):
        raise ValueError(f"a {kind} is not one number.")
    return Delay(formula) if kind == "delay" else Phase(formula)


def _question_record(claim: FrequencyClaim) -> Record:
    """Return what a proof may change of its claim."""
    return box_record(claim.box) | {
        "scales": {block.name: number_record(claim.scale_of(block)) for block in claim.blocks},
        "gain": number_record(claim.gain),
        "structure": "diagonal" if claim.is_diagonal else "full",
    }


def _read_question(record: Any, claim: FrequencyClaim, where: str) -> FrequencyClaim:
    box, items = read_box(record, where, _MOST_PARAMETERS), field_of(record, "scales", dict, where)
    if set(box.names) != set(claim.box.names):
        raise ValueError("a proof is not in the parameters of the claim.")
    scales = {block.name: read_number(items, block.name, '"scales"') for block in claim.blocks}
    if (structure := field_of(record, "structure", str, where)) not in ("full", "diagonal"):
        raise ValueError(f'"structure" must be "full" or "diagonal", but is {structure[:40]!r}.')
    claim = claim.on(box).scaled({name: x for name, x in scales.items() if x != 1})
    gain = read_number(record, "gain", where)
    return replace(claim, gain=gain, is_diagonal=structure == "diagonal")


# The certificate


def cells_record(certificate: FrequencyCertificate, claim: FrequencyClaim) -> Record:
    if not claim.has_loop_of(own := claim_behind(certificate)):
        raise ValueError("a proof is about another loop than its claim.")
    return _question_record(own) | {"cells": list(map(_cell_record, certificate.cells))}


def read_cells(record: Any, claim: FrequencyClaim) -> FrequencyCertificate:
    items = field_of(record, "cells", list, "a proof")
    if len(items) > MAX_CELLS:
        raise ValueError(f"a proof has {len(items)} cells; the limit is {MAX_CELLS}.")
    cells = tuple(map(_read_cell, in_time(items)))
    return FrequencyCertificate(cells, _read_question(record, claim, "a proof"))


def _cell_record(cell: Cell) -> Record:
    (low, high), ranges, discs = cell.patch
    return {
        "from": float(low),
        "to": number_record(high),
        "ranges": [list(map(float, side)) for side in ranges],
        "delays": ["disc" if is_disc else "arc" for is_disc in discs],
        "scalings": [{"real": X.real.tolist(), "imag": X.imag.tolist()} for X in cell.scalings],
    }


def _read_cell(record: Any) -> Cell:
    where = "a cell"
    ranges, delays, scalings = (
        field_of(record, key, list, where) for key in ("ranges", "delays", "scalings")
    )
    if not all(item in ("arc", "disc") for item in delays):
        raise ValueError('each of the "delays" of a cell must be "arc" or "disc".')
    band = read_number(record, "from", where), read_number(record, "to", where)
    sides = tuple(read_interval(item, "A range of a cell") for item in in_time(ranges))
    patch = Patch(band, sides, tuple(item == "disc" for item in delays))
    return Cell(patch, tuple(map(_read_scaling, in_time(scalings))))


def _read_scaling(record: Any) -> ComplexArray:
    real, imaginary = (
        array_of(field_of(record, key, list, "a scaling"), 3, f'"{key}" of a scaling')
        for key in ("real", "imag")
    )
    if real.shape != imaginary.shape:
        raise ValueError("the two parts of a scaling differ in shape.")
    return real + 1j * imaginary
