"""A slower or faster machine takes the same steps, and the time limit only ends a call."""

import ast
import math
import time
import warnings
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import cases
import control as ct
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.core import _work

k, c = ppdq.parameter("k", (1, 4)), ppdq.parameter("c", (0.5, 1))
SPRING = ppdq.pdss([[0, 1], [-1 - k, -1]], [0, 1], [1, 0])
BOX = ppdq.pdss([[0, 1], [-k, -c / k]], [0, 1], [1, 0])
PENDULUM = ppdq.pdss([[0, 1], [k, -c]], [0, 1], [1, 0])
WEIGHTED = ppdq.augw(ppdq.pdtf([k], [1, 1]), w1=ct.tf([0.5, 1], [1, 0.01]), w2=0.1)

CALLS = {
    "verdict": SPRING.robust_stability,
    "verdict on a box": BOX.robust_stability,
    "witness": PENDULUM.robust_stability,
    "certificate": BOX.lyapunov_certificate,
    "verdict with a rate": lambda **limit: SPRING.robust_stability(rate=3, **limit),
    "margin": BOX.stability_margin,
    "rate margin": lambda **limit: SPRING.rate_margin((0, 9), **limit),
    "domain": ppdq.pdss(cases.BICYCLE).stability_domain,
    "domain of a formula": ppdq.pdss(np.cos(k) - 0.5).stability_domain,
    "norm": BOX.worst_case_norm,
    "gain with a rate": lambda **limit: SPRING.worst_case_norm(rate=1, **limit),
    "disk margin": SPRING.worst_case_disk_margin,
    "polytope": lambda **limit: ppdq.polytope_stability([[[-1, 1], [0, -1]], -np.eye(2)], **limit),
    "state feedback": lambda **limit: PENDULUM.state_feedback_polynomial(rate=1, **limit),
    "output feedback": lambda **limit: PENDULUM.output_feedback_polynomial(**limit),
    "hinfsyn": lambda **limit: WEIGHTED.hinfsyn(1, 1, rate=1, **limit),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def answer(call, monkeypatch, clock, time_limit):
    """Return all that a result prints, with the kinds of its proofs."""
    monkeypatch.setattr(_work, "time", SimpleNamespace(monotonic=clock))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The problem was regularized|Stability is undecided")
        result = call(time_limit=time_limit)
    proofs = getattr(getattr(result, "stability", result), "certificates", ())
    return repr(result), [type(proof) for proof in proofs]


@each_call
def test_the_clock_chooses_nothing(call, monkeypatch):
    """One clock stands still. The other gains a second at each look, and has just enough."""
    looks = count()
    slow = answer(call, monkeypatch, lambda: next(looks), math.inf)
    needed, looks = next(looks), count()
    assert answer(call, monkeypatch, lambda: next(looks), 1.1 * needed + 10) == slow
    assert answer(call, monkeypatch, lambda: 0.0, 1e9) == slow


def test_a_scaled_clock_changes_no_certificate(monkeypatch):
    call = ppdq.pdss([[0, 1], [-1 / k, -1e-3 * k]]).robust_stability
    expected = answer(call, monkeypatch, time.monotonic, math.inf)
    assert set(expected[1]) == {ppdq.LyapunovCertificate}
    assert answer(call, monkeypatch, lambda: 1e6 * time.monotonic(), math.inf) == expected


def test_only_the_time_limit_and_the_solver_read_the_clock():
    root, readers = Path(ppdq.__file__).parent, set()
    for path in root.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.alias(name="time" | "datetime") | ast.Attribute(attr="remaining"):
                    readers.add(path.relative_to(root).as_posix())
    assert readers == {"core/_work.py", "lmi/_solver.py"}
