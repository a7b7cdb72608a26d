"""A printed result says what might surprise, and never claims more than was proved."""

import math
import re
from dataclasses import replace
from fractions import Fraction

import control as ct
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.core._text import lower_text, proved_ends, upper_text
from control_ppdq.regions import implies_stability

k = ppdq.parameter("k", (1, 2))
QUESTIONS = [
    "robust_stability",
    "lyapunov_certificate",
    "stability_margin",
    "worst_case_norm",
    "worst_case_disk_margin",
]
SURPRISES = {
    "; in discrete time": lambda: ppdq.pdss(0.1 * k, 0.1, 1, dt=0.1),
    "; rho has the default range": lambda: ppdq.pdss([-2, 1], 1, 1),
    "; the system has no parameter": lambda: ppdq.pdss(ct.tf(1, [1, 1])),
    "Padé": lambda: ppdq.pade(0.1 * k, 1) * ct.tf(0.5, [1, 1]),
    "Tustin": lambda: ppdq.pdss(-k, 1, 1).sample(0.1, "tustin"),
}


def reloaded(result, folder):
    result.save(folder / "result.json")
    is_certificate = isinstance(result, ppdq.LyapunovCertificate)
    return (ppdq.load_certificate if is_certificate else ppdq.load_result)(folder / "result.json")


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("remark", SURPRISES)
def test_a_remark_is_printed_and_saved(remark, question, tmp_path):
    result = getattr(SURPRISES[remark](), question)()
    assert remark in repr(result)
    assert remark in repr(reloaded(result, tmp_path))


def test_the_usual_sentence_has_no_remark():
    assert repr(ppdq.pdss(-k).robust_stability()) == "stable for constant k in [1, 2], proved"
    stated = ppdq.pdss([-2, 1], interval=(-1, 1))
    assert repr(stated.robust_stability()) == "stable for constant rho in [-1, 1], proved"


@pytest.mark.parametrize("question", ["robust_stability", "stability_margin"])
def test_no_parameter_is_made_up(question):
    for pole in (-1, 1):
        assert "rho" not in repr(getattr(ppdq.pdss(ct.tf(1, [1, -pole])), question)())


def test_a_region_with_unstable_poles_is_never_called_stable(tmp_path):
    region, system = ppdq.half_plane(-1), ppdq.pdss(-2 * k, dt=0.1)
    results = [
        system.robust_stability(region=region),
        system.robust_stability(region=ppdq.half_plane(-3)),
        system.stability_margin(region=region),
        system.stability_margin(region=ppdq.half_plane(-9)),
        system.stability_domain(region=region),
        system.lyapunov_certificate(region=region),
        ppdq.polytope_stability([[[-2]], [[-3]]], region=region, dt=True),
        ppdq.box_stability(lambda a: [[a]], {"a": (1, 2)}, region=ppdq.half_plane(3)),
    ]
    assert (results[0].status, results[1].status) == ("stable", "unstable")
    for result in (*results, *(reloaded(result, tmp_path) for result in results)):
        assert "stable" not in repr(result)
        assert repr(result).endswith("this region does not imply stability")


def test_whether_a_region_implies_stability_agrees_with_a_grid():
    random = np.random.default_rng(0)
    poles = np.add.outer(np.arange(-4, 4, 1 / 64), 1j * np.arange(0, 2, 1 / 64))
    seen = set()
    for _ in range(200):
        centers, radii = random.integers(-4, 5, 2) / 4, random.integers(1, 7, 2) / 4
        parts = [*map(ppdq.disk, centers, radii), ppdq.half_plane(random.integers(-3, 5) / 4)]
        first, second = random.choice(parts, 2)
        if len(inside := poles[(first.excess(poles) < 0) & (second.excess(poles) < 0)]):
            truth = inside.real.max() < 0, np.abs(inside).max() < 1
            assert tuple(implies_stability(first & second, x) for x in (False, True)) == truth
            seen.add(truth)
    assert len(seen) == 4
    assert implies_stability(ppdq.sector(0.5), False)
    # As floats, these add up to a little more than one.
    assert not implies_stability(ppdq.disk(0.1, 0.9), True)


def test_a_marginal_witness_says_so_in_a_margin(tmp_path):
    system = ppdq.pdss(np.array([[-1, 1], [1, -1 - 2.0**-50]]) * k, [0, 0], [0, 0])
    for margin in (
        system.stability_margin(),
        system.rate_margin(),
        system.worst_case_disk_margin(),
    ):
        if margin.upper == 0:
            assert "to working precision" in repr(margin)
            assert "to working precision" in repr(reloaded(margin, tmp_path))
    assert "working precision" in repr(ppdq.pdss(k - 1.5).stability_margin())
    assert "working precision" not in repr(ppdq.pdss(k).stability_margin())


def test_printed_bounds_round_outwards():
    random = np.random.default_rng(0)
    values = random.normal(size=300) * 10.0 ** random.integers(-300, 300, 300)
    for x in (*values, 0.0, 2 / 3, 0.99999999, 1e-7 * (1 - 1e-9), 5e-324, 1.7976931348623157e308):
        assert float(lower_text(x)) <= x <= float(upper_text(x))
        assert float(lower_text(abs(x))) >= abs(x) * (1 - 1e-6)
    assert (lower_text(math.inf), upper_text(0.1), lower_text(0.1)) == ("inf", "0.1", "0.1")
    assert proved_ends((1 / 3, 2 / 3)) == ("0.3333334", "0.6666666")
    assert proved_ends((1 + 1e-9, 1 + 4.5e-9)) == ("1.000000001", "1.000000004")


def test_every_number_in_a_norm_and_a_disk_margin_holds():
    system = ppdq.pdss(-1.5 - ppdq.parameter("k", (0, 1)), 1, 1)
    norm, disk = system.worst_case_norm(), system.worst_case_disk_margin(skew=0.5)
    assert "at least 0.6666666 " in repr(norm)
    for proof in norm.certificates:
        for shown in re.findall(r"(?:below|at most) (\S+)", repr(proof)):
            assert float(shown) >= proof.bound
    pattern = r"least (\S+) \(gain margin (\S+) dB, phase margin (\S+)°\), at most (\S+)"
    *lower, upper = map(float, re.search(pattern, repr(disk)).groups())
    assert (np.array(lower) <= [disk.lower, disk.gain_margin, disk.phase_margin]).all()
    assert upper >= disk.upper
    assert repr(disk).endswith("skew 0.5")


def test_a_printed_box_lies_within_the_proved_one():
    low, high = 0.1 + 0.2, 1 - 0.56
    result = ppdq.box_stability(lambda a: [[-a]], {"a": (low, high)})
    ends = map(float, re.search(r"\[(\S+), (\S+)\]", repr(result)).groups())
    assert sorted(shown := [low, *ends, high], key=Fraction) == shown


def test_a_bound_that_was_not_reached_is_no_number():
    system = ppdq.pdss(-k, 1, 1)
    disk = replace(system.worst_case_disk_margin(), lower=0.0, converged=False, reason="no time")
    assert "no bound proved, at most 2" in repr(disk)
    assert "dB" not in repr(disk)
    for question in (
        "worst_case_norm",
        "worst_case_disk_margin",
        "stability_margin",
        "rate_margin",
    ):
        text = repr(result := getattr(system, question)(time_limit=1e-9))
        assert "bound proved" in text
        assert not re.search(r"\binf\b|least 0 |\[0,", text)
        assert not result
        assert not result.verify()


def test_a_margin_is_true_if_what_was_asked_is_proved():
    assert ppdq.pdss(-k).stability_margin()
    assert not ppdq.pdss(k).stability_margin()
    assert not ppdq.pdss(k - 1.75).stability_margin()
    shaken = ppdq.pdss([[0, 1], [-2 - ppdq.parameter("k", (0, 10)), -1]])
    margin = shaken.rate_margin(rate=40)
    assert (0 < margin.lower < 1, bool(margin), bool(replace(margin, lower=1))) == (1, 0, 1)
    assert ppdq.pdss(-k, 1, 1).worst_case_norm()
    assert ppdq.pdss(-k, 1, 1).worst_case_disk_margin()
    assert not ppdq.pdss(k, 0.5, 1).worst_case_disk_margin()


def test_a_bound_is_attained_at_the_printed_place():
    # The norm is 1 / (1 + 1e9 - k): 1 at the low end of this range, and 2 at the high end.
    narrow = ppdq.pdss(ppdq.parameter("k", (1e9, 1e9 + 0.5)) - (1e9 + 1), 1, 1)
    assert "at k = 1000000000.5," in str(narrow.worst_case_norm())
    # The loop has the pole k - 1.
    loop = ppdq.pdtf([1], [1, -ppdq.parameter("k", (0, 1.0000000001))])
    assert "pole 1e-10 at k = 1.0000000001" in str(loop.worst_case_disk_margin())
