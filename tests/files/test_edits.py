"""Every field of every sample is edited. The file is then refused, or says nothing false."""

import copy
import itertools
import json
import math
from contextlib import suppress
from pathlib import Path

import control as ct
import mpmath
import numpy as np
import pytest
import scipy.linalg

import control_ppdq as ppdq
from control_ppdq.formula._formula_text import UndefinedError
from control_ppdq.formula._matrix import from_node, values_on

DATA = Path(__file__).parents[1] / "data"
SAMPLES = sorted({*DATA.glob("results/*.json"), *DATA.glob("certificate_v*.json")})
SAMPLES.remove(DATA / "results" / "sentences.json")
each_sample = pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.stem)
NUMBER_EDITS = [
    lambda x: 3 * x + 1,
    lambda x: x / 3 - 1,
    lambda x: x / 3,
    lambda x: -x,
    lambda x: 1e308,
    lambda x: 1e-200,
    lambda x: "inf",
]
OPPOSITES = {"continuous": "discrete", "discrete": "continuous", "inf": 2, "power": "chebyshev"}
OPPOSITES |= dict.fromkeys(["unstable", "marginal", "undecided"], "stable")
# The oracle works in floats, so it may be this far off.
SLACK = 1e-6


def fields(item, random, path=()):
    """Yield the path of every field; in an array of numbers, that of one entry."""
    yield path
    keys = item if isinstance(item, dict) else range(len(item)) if isinstance(item, list) else ()
    if isinstance(item, list) and item and not isinstance(item[0], dict):
        is_pair = len(item) == 2 and not isinstance(item[0], list)
        keys = keys if is_pair else [int(random.integers(len(item)))]
    for key in keys:
        yield from fields(item[key], random, (*path, key))


def edits(sample, kinds):
    """Yield a copy of the sample for each field of these `kinds`, with its parent and key."""
    random, original = np.random.default_rng(0), {"file": json.loads(sample.read_text())}
    for path in list(fields(original["file"], random, ("file",))):
        parent = document = copy.deepcopy(original)
        for key in path[:-1]:
            parent = parent[key]
        if isinstance(parent[path[-1]], kinds):
            yield document, parent, path


def load(document, folder):
    """Return what the file holds, or ``None`` if it is refused."""
    (path := folder / "edited.json").write_text(json.dumps(document["file"]))
    is_result = "kind" in document["file"]
    try:
        return (ppdq.load_result if is_result else ppdq.load_certificate)(path)
    except ppdq.CertificateFileError as error:
        message = str(error)
    assert message.isprintable()
    return None


def test_a_domain_takes_no_unknown_key_or_control_character(tmp_path):
    ppdq.pdss(1 / ppdq.parameter("k") - 1).stability_domain().save(sample := tmp_path / "a.json")
    assert ppdq.load_result(sample)
    test_an_unknown_key_is_refused_at_any_level(sample, tmp_path)
    test_a_control_character_is_refused_in_any_text(sample, tmp_path)


@each_sample
def test_an_unknown_key_is_refused_at_any_level(sample, tmp_path):
    for document, parent, path in edits(sample, dict):
        parent[path[-1]]["rate" if "rate" not in parent[path[-1]] else "note"] = [0, 1]
        assert load(document, tmp_path) is None, path


@each_sample
def test_a_control_character_is_refused_in_any_text(sample, tmp_path):
    marks = itertools.cycle("\n\r\b\x1b\u202e\u2028")
    for document, parent, path in edits(sample, str):
        # Every use of the text changes, as it must for a name.
        old, new = json.dumps(parent[path[-1]]), json.dumps(parent[path[-1]] + next(marks))
        assert load(json.loads(json.dumps(document).replace(old, new)), tmp_path) is None, path


@each_sample
def test_an_edited_value_is_refused_or_true(sample, tmp_path):
    random, refused = np.random.default_rng(1), 0
    assert_true(load({"file": json.loads(sample.read_text())}, tmp_path))
    for document, parent, path in edits(sample, int | float | str | list | None):
        value = parent[path[-1]]
        if isinstance(value, list):
            parent[path[-1]] = value[::-1] if len(value) > 1 else []
        elif isinstance(value, str):
            parent[path[-1]] = OPPOSITES.get(value, "other" if value == "" else "")
        else:
            parent[path[-1]] = NUMBER_EDITS[random.integers(len(NUMBER_EDITS))](value or 0.5)
        if (loaded := load(document, tmp_path)) is None:
            refused += 1
        else:
            assert repr(loaded).isprintable()
            # A huge number may be too much for the oracle.
            with np.errstate(all="ignore"), suppress(UndefinedError):
                assert_true(loaded)
    assert refused


def points_of(sides):
    return np.array(list(itertools.product(*((a, a / 2 + b / 2, b) for a, b in sides))))


def state_matrices(claim, sides):
    if not hasattr(claim, "vertices"):
        system = getattr(claim, "formula", claim)
        return values_on(system.A, system.box, points_of(sides or system.box.sides))
    n = claim.vertices.shape[1]
    mixes = [*claim.vertices, claim.vertices.mean(axis=0)]
    order = claim.vertices.shape[2] - n
    rows = [-np.linalg.solve(N[:, -n:], N[:, :-n]) for N in mixes]
    return [np.vstack([np.eye(order - n, order, n), row]) for row in rows]


def assert_inside(claim, sides=None):
    for A in state_matrices(claim, sides):
        if np.isfinite(A).all() and claim.region.excess(np.linalg.eigvals(A)).max() >= 0:
            with mpmath.workdps(700):
                poles = mpmath.eig(mpmath.matrix(A), right=False) if len(A) > 1 else A[0]
            assert claim.region.excess(np.array(poles, complex)).max() < SLACK


def assert_loop_is_stable(claim):
    """Close the blocks with real gains, and the delays with Padé approximants."""
    n, points = claim.nstates, points_of(claim.box.sides)
    for point, A in zip(points, values_on(claim.matrices.A, claim.box, points), strict=True):
        for sign in -1, 1:
            parts = [
                ct.tf(sign * x.bound * claim.scale_of(x), 1)
                if x in claim.blocks
                else ct.tf(
                    *ct.pade(values_on(from_node(x.length), claim.box, point[None]).item(), 4)
                )
                for x in claim.channels
            ]
            # The approximant of a tiny or a huge delay overflows.
            with suppress(ValueError):
                opened = ct.ss(A[:n, :n], A[:n, n:], A[n:, :n], A[n:, n:])
                assert opened.feedback(ct.append(*map(ct.ss, parts)), 1).poles().real.max() < SLACK


def assert_outside(claim, witness):
    if witness.trajectory is None and hasattr(claim, "A"):
        (A,) = values_on(claim.A, claim.box, np.array([claim.box.point(witness.rho)]))
        scale = SLACK * max(np.abs(A).max(), 1)
        assert np.abs(np.linalg.eigvals(A) - witness.pole).min() <= scale
        assert claim.region.excess(witness.pole) >= -scale


def norm_at(claim, point, frequency, shift=0.0, size=lambda G: np.linalg.norm(G, 2)):
    A, B, C, D = (values_on(M, claim.box, np.array([point]))[0] for M in claim.matrices)
    if claim.p == 2:
        if D.any() and not claim.discrete:
            return math.inf
        if claim.discrete:
            X = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
        else:
            X = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
        return math.sqrt(np.trace(C @ X @ C.T + D @ D.T))
    s = np.exp(1j * frequency * claim.period) if claim.discrete else 1j * frequency
    G = C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D + shift * np.eye(*D.shape)
    return size(G) if np.isfinite(G).all() else math.nan


def assert_peak(claim, result, least, most, *disk):
    """Require that the norm is at least `least` where `result` says, and nowhere above `most`."""
    if least:
        attained = norm_at(claim, claim.box.point(result.rho), result.frequency, *disk[:1])
        assert not least > attained * (1 + SLACK)
    if most < math.inf:
        assert_inside(claim.stability)
        for point in points_of(claim.box.sides):
            for angle in np.linspace(0, 3, 7):
                assert not norm_at(claim, point, angle / claim.period, *disk) > most * (1 + SLACK)


def assert_domain(claim, domain):
    """Require that each settled point is in the domain if it is stable, and only then."""
    low, high = domain.within
    for x in np.linspace(-20, 20, 80):
        if low < x < high and not any(a <= x <= b for a, b in domain.undecided):
            (A,) = values_on(claim.A, claim.box, np.array([[x]]))
            excess = claim.region.excess(np.linalg.eigvals(A)).max()
            assert abs(excess) < SLACK or (excess < 0) == (x in domain)


def assert_true(loaded):
    """Hold what `loaded` states against NumPy, on the model in the file, for constant values."""
    claim = loaded._claim
    if witness := getattr(loaded, "witness", None):
        assert_outside(getattr(claim, "stability", claim), witness)
    if isinstance(loaded, ppdq.NormBounds):
        assert_peak(claim, loaded, loaded.lower, loaded.upper)
    elif isinstance(loaded, ppdq.DiskMargin):
        least, most = 0 if witness else 1 / loaded.upper, 1 / np.float64(loaded.lower or np.nan)
        disk = (loaded.skew - 1) / 2, lambda G: np.abs(np.linalg.eigvals(G)).max()
        assert_peak(claim, loaded, least, most, *disk)
    elif isinstance(loaded, ppdq.StabilityDomain):
        assert_domain(claim, loaded)
    elif isinstance(loaded, ppdq.StabilityMargin) and loaded.lower:
        ranges = loaded.interval
        assert_inside(claim, list(ranges.values()) if isinstance(ranges, dict) else [ranges])
    elif hasattr(claim, "channels"):
        assert_loop_is_stable(claim)
    elif getattr(loaded, "lower", loaded):
        assert_inside(claim)
