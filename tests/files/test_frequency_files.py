"""A loop and its cells come back from a file as they were, and a faulty one is refused."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from frequency_claims import certificate, claim_on, delay, loop

import control_ppdq as ppdq
from control_ppdq.analysis.frequency._finder import prove
from control_ppdq.core._box import Box
from control_ppdq.files._frequency import MAX_CELLS, frequency_record, read_frequency
from control_ppdq.files._proofs import proof_records, read_proofs
from control_ppdq.formula import _graph
from control_ppdq.formula._channels import Block
from control_ppdq.proof.frequency._claim import Phase
from control_ppdq.proof.frequency._lft import lft_of

s, k = ppdq.pdtf("s"), ppdq.parameter("k", (0.9, 1.1))
LOOP = claim_on(
    (0.3 * ppdq.dynamic_uncertainty("d") * ppdq.delay(1 / k) / (s + np.sqrt(k))).feedback(0.5)
)


def written(claim, *proofs):
    parts = {"claim": frequency_record(claim), "proofs": proof_records(proofs, claim)}
    return json.loads(json.dumps(parts, allow_nan=False))


def loaded(document):
    claim = read_frequency(document["claim"])
    return claim, read_proofs(document["proofs"], False, claim)


def test_each_proof_keeps_its_own_ranges_scales_and_gain():
    asked = LOOP.on(Box.of((0.8, 1.2))).scaled({"d": 0.5}).below(40.0)
    (proof,) = prove(asked)
    claim, (again,) = loaded(written(LOOP, proof))
    assert (claim.describe(), repr(again)) == (LOOP.describe(), repr(proof))
    assert claim.on(asked.box).scaled({"d": 0.5}).below(40.0).is_settled_by([again])
    assert not claim.is_settled_by([again])
    assert again.verify()
    for old, new in zip(proof.cells, again.cells, strict=True):
        assert old.patch == new.patch
        assert all(map(np.array_equal, old.scalings, new.scalings))


@pytest.mark.parametrize(
    "claim",
    [
        LOOP.below(2.0),
        claim_on(ppdq.delay(2.0) / (s + 1)),
        claim_on((k * k + 0.1) * ppdq.dynamic_uncertainty("d", (2, 1)) / (s + k), gain=3.0),
        loop([[0.5, 1], [1, 0]], delay("n"), over={"n": (0, 3)}, discrete=True, period=0.1),
        loop([[-1, 1], [1, 0]], Phase(_graph.parameter("a")), over={"a": (-1, 1)}),
        loop([[-1, 1], [1, 0]], Block("d", bound=0.3), gain=2.0, is_diagonal=True),
        claim_on(1 / (s + sum(ppdq.parameter(f"p{i}", (1, 2)) for i in range(50)))),
    ],
)
def test_the_reader_derives_the_very_same_lft(claim):
    again, _ = loaded(written(claim))
    assert (again.period, again.is_diagonal) == (claim.period, claim.is_diagonal)
    assert again.reading == claim.reading
    old, new = lft_of(claim), lft_of(again)
    assert (old.exact == new.exact).all()
    assert (old.channels, old.center) == (new.channels, new.center)


@pytest.mark.parametrize("exact", [False, True])
def test_the_sample_loads_for_good(exact):
    # Its scalings are for one basis of the two channels of k.
    loaded = ppdq.load_result(Path(__file__).parents[1] / "data" / "results" / "blocks.json", exact)
    assert repr(loaded) == (
        "stable for constant k in [1.1, 1.2] and every stable d of norm up to 1, proved"
    )


def test_a_proof_about_another_loop_is_not_written():
    with pytest.raises(ValueError, match="another loop"):
        written(replace(LOOP, channels=LOOP.channels[::-1]), certificate(LOOP))


def block_of(document):
    return next(x for x in document["claim"]["channels"] if x["type"] == "block")


def cell_of(document):
    return document["proofs"][0]["cells"][0]


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        (block_of, {"shape": [0, 1]}, "shape must be"),
        (block_of, {"shape": [10**9, 1]}, "shape must be"),
        (block_of, {"shape": [5, 5]}, "do not fit"),
        (block_of, {"bound": "inf"}, "do not fit"),
        (block_of, {"bound": -1}, "negative"),
        (block_of, {"name": "k"}, "one name"),
        (block_of, {"type": "sector"}, "unknown type"),
        (lambda x: x["claim"], {"time": "discrete", "period": 1}, "do not fit"),
        (lambda x: x["claim"], {"parameters": ["m"], "ranges": {"m": [1, 2]}}, "each parameter"),
        (lambda x: x["claim"], {"channels": [{}] * 101}, "limit"),
        (lambda x: x["claim"], {"structure": "mixed"}, "structure"),
        (lambda x: x["proofs"][0], {"parameters": ["m"], "ranges": {"m": [1, 2]}}, "parameters"),
        (lambda x: x["proofs"][0], {"scales": {}}, "lacks"),
        (lambda x: x["proofs"][0], {"cells": [{}] * (MAX_CELLS + 1)}, "limit"),
        (cell_of, {"delays": [True]}, "arc"),
        (cell_of, {"scalings": [{"real": [[[1]]], "imag": [[[0]], [[0]]]}]}, "differ"),
    ],
)
def test_a_faulty_field_is_named(part, change, message):
    document = written(LOOP, certificate(LOOP))
    part(document).update(change)
    with pytest.raises(ValueError, match=message):
        loaded(document)
