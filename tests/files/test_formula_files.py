"""Certificate files about formulas."""

import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq import CertificateFileError, LyapunovCertificate, ParametricMatrix
from control_ppdq.files._formula_codec import decode_formula, encode_formula
from control_ppdq.formula import _graph
from control_ppdq.formula._matrix import formula_behind, is_same
from control_ppdq.formula._matrix_algebra import expansion
from control_ppdq.modeling._parametric import formula_of

DATA = Path(__file__).parents[1] / "data"
v = ppdq.parameter("v", (1, 4))
LEFT = ppdq.half_plane(0)


def every_operation():
    speed = [_graph.parameter("v")]
    drag = _graph.table(np.array([[[1.0]], [[3]], [[2]]]), np.array([1.0, 2, 4]), arguments=speed)
    ramp = _graph.polynomial(np.array([[[2.0]], [[0.5]]]), "chebyshev", (1, 4), arguments=speed)
    drag, ramp = (formula_of(node, {}, ()) for node in (drag, ramp))
    forces = ParametricMatrix([[-4 / v, np.cos(v)], [0.1, -(drag**2)]])
    return np.linalg.solve(ramp * np.eye(2), forces @ np.diag([1, 2]))


def certificate_of(A):
    return LyapunovCertificate(A, np.eye(A.shape[0]), (1, 4), LEFT, parameter="v")


def document_of(A, tmp_path):
    certificate_of(A).save(tmp_path / "proof.json")
    return json.loads((tmp_path / "proof.json").read_text())


def loaded(document, tmp_path, **options):
    (tmp_path / "edited.json").write_text(json.dumps(document))
    return ppdq.load_certificate(tmp_path / "edited.json", **options)


def test_a_version_2_file_opens_whole():
    certificate = ppdq.load_certificate(DATA / "certificate_v2.json", exact=True)
    assert (certificate.interval, certificate.A.parameters) == ((1, 4), {"v": (1, 4)})
    by_hand = np.array([[-4 / 3, 2 * np.cos(3)], [0.1, -2 * 2.5**2]]) / (2 + 0.5 / 3)
    np.testing.assert_allclose(certificate.A(3), by_hand, rtol=1e-14)


def test_plain_coefficients_are_still_version_1_byte_for_byte(tmp_path):
    ppdq.load_certificate(DATA / "certificate_v1.json").save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (DATA / "certificate_v1.json").read_text()


@pytest.mark.parametrize("A", [every_operation(), expansion(-np.eye(2) * (v / 3 + 0.1) ** 2)])
def test_files_pickles_and_plots_keep_the_formula(tmp_path, A):
    certificate = certificate_of(A)
    certificate.save(tmp_path / "proof.json")
    copies = ppdq.load_certificate(tmp_path / "proof.json"), pickle.loads(pickle.dumps(certificate))
    for copy in copies:
        assert copy == certificate
        assert is_same(copy.A, A)
        assert formula_behind(copy.A) is not None
    ax = copies[0].plot()
    least = np.linalg.eigvalsh(-A(1) - A(1).T)[0]
    assert ax.lines[1].get_ydata()[0] == pytest.approx(least)
    plt.close(ax.figure)


def test_the_codec_takes_any_parameters_and_shapes():
    k, arguments = ppdq.parameter("k"), [_graph.parameter(name) for name in "vk"]
    values = np.arange(12.0).reshape(2, 3, 1, 2)
    table = _graph.table(values, np.array([1.0, 4]), np.arange(3.0), arguments=arguments)
    series = _graph.polynomial(values, "power", (0, 1), (-1, 1), arguments=arguments)
    matrix = formula_of(table, {}) * formula_of(series, {}) + v / k
    deep = v
    for _ in range(1500):
        deep = np.sin(deep)
    empty = [ParametricMatrix(np.zeros(shape)) for shape in ((0, 3), (3, 0))]
    for formula in (matrix, matrix[0], matrix[0, 1], deep, *empty):
        copy = decode_formula(json.loads(json.dumps(encode_formula(formula))), "M")
        assert (copy, copy.parameters) == (formula, formula.parameters)


@pytest.mark.parametrize(
    ("operation", "change", "cause"),
    [
        ("negative", {"operation": "__import__"}, "unknown operation"),
        ("function", {"name": "save"}, "unknown function"),
        ("parameter", {"name": "w"}, "does not list"),
        ("divide", {"operands": [0]}, "number of operands"),
        ("divide", {"operands": [0, -1]}, "come before"),
        ("divide", {"operands": [0, 99]}, "come before"),
        ("divide", {"operands": [0, True]}, "whole numbers"),
        ("divide", {"shape": [2, 2]}, "does not suit"),
        ("divide", {"shape": [1]}, r"not \[rows"),
        ("matmul", {"operands": [0, 2]}, "does not suit"),
        ("solve", {"operands": [0, 2]}, "does not suit"),
        ("constant", {"shape": [10**6, 10**6]}, "limit"),
        ("constant", {"value": [[1]]}, "not that of"),
        ("constant", {"value": [[1, 2], [3]]}, "even lists"),
        ("constant", {"value": [[1, "0"], [0, 1]]}, "must be numbers"),
        ("constant", {"value": [[1, np.nan], [0, 1]]}, "not finite"),
        ("constant", {"value": [[1, 10**400], [0, 1]]}, "too large"),
        ("constant", {"value": [[-1, 0], [0, 1]]}, "does not prove"),
        ("gather", {"index": [[0, 1], [2, -1]]}, "index outside"),
        ("gather", {"index": [[0, 1], [2, 7]]}, "index outside"),
        ("gather", {"operands": [0, 0]}, "twice"),
        ("power", {"exponent": 1}, "exponent"),
        ("power", {"exponent": 10**9}, "exponent"),
        ("power", {"exponent": 2.5}, "wrong type"),
        ("table", {"grids": [[1, 4, 2]]}, "rising"),
        ("table", {"grids": [[1, 4]]}, "each point"),
        ("table", {"grids": [[1, 2, 3]]}, "does not prove"),
        ("table", {"operands": [1]}, "neither a parameter"),
        ("polynomial", {"domains": [[1, 1]]}, "rising"),
        ("polynomial", {"domains": [[1, 2, 3]]}, "domain"),
        ("polynomial", {"basis": "legendre"}, "unknown basis"),
        ("polynomial", {"coefficients": [[[1]]] * 2000}, "degree"),
    ],
)
def test_damage_is_named(tmp_path, operation, change, cause):
    document = json.loads((DATA / "certificate_v2.json").read_text())
    next(x for x in document["claim"]["A"]["operations"] if x["operation"] == operation).update(
        change
    )
    with pytest.raises(CertificateFileError, match=cause):
        loaded(document, tmp_path)


def test_any_wrong_value_gives_the_error_for_files(tmp_path):
    random = np.random.default_rng(0)
    junk = [None, True, "x", -1, 2**70, 0.5, [], [[]], [0], [[[0]]], {}, [None], [0, 0]]
    refused = 0
    for _ in range(300):
        document = json.loads((DATA / "certificate_v2.json").read_text())
        A = document["claim"]["A"]
        record = random.choice([A, A["parameters"], *A["operations"]])
        record[random.choice(list(record))] = junk[random.integers(len(junk))]
        try:
            assert loaded(document, tmp_path).verify()
        except CertificateFileError:
            refused += 1
    assert refused > 250


def test_a_file_cannot_show_one_model_and_prove_another(tmp_path):
    document = document_of(expansion(-np.eye(1) * v / 3), tmp_path)
    for coefficients in ([[[1.0]]], [[[-5.0]]]):
        document["claim"]["rounded"]["coefficients"] = coefficients
        assert loaded(document, tmp_path).A == -np.eye(1) * v / 3
    # Here the coefficients agree with the formula to rounding, but are unstable.
    document = document_of(expansion(-np.diag([1, 1e-12]) * v / 3), tmp_path)
    document["claim"]["rounded"]["coefficients"][1][1][1] *= -1
    assert isinstance(loaded(document, tmp_path).A, ParametricMatrix)
    operations = document["claim"]["A"]["operations"]
    operations.append(operations[-1])
    with pytest.raises(CertificateFileError, match="never used"):
        loaded(document, tmp_path)


def test_a_small_file_cannot_ask_for_much_memory(tmp_path):
    wide = np.cos(v * np.ones((900, 1)) * np.arange(900))[:1, 1:2]
    with pytest.raises(ppdq.ProblemTooLargeError):
        certificate_of(wide).save(tmp_path / "wide.json")
    document = document_of(-np.eye(1) * v, tmp_path)
    document["claim"]["A"] = encode_formula(wide)
    with pytest.raises(CertificateFileError, match="past the limit"):
        loaded(document, tmp_path)
    document["claim"]["A"] = encode_formula(np.cos(v * np.ones((300, 1)) * np.arange(300))[:1, 1:2])
    with pytest.raises(CertificateFileError, match="checked exactly"):
        loaded(document, tmp_path, exact=True)
    document = document_of(-np.eye(1) * v, tmp_path)
    document["proof"]["P"] |= {"domain": [1e-300, 4], "coefficients": [[[1.0]]] * 500}
    with pytest.raises(CertificateFileError, match="checked exactly"):
        loaded(document, tmp_path, exact=True)


def test_the_entries_of_all_operations_are_limited(tmp_path, monkeypatch):
    monkeypatch.setattr("control_ppdq.files._formula_codec.MAX_FORMULA_ENTRIES", 20)
    with pytest.raises(CertificateFileError, match="entries in all"):
        ppdq.load_certificate(DATA / "certificate_v2.json")
    with pytest.raises(ppdq.ProblemTooLargeError, match="entries in all"):
        certificate_of(every_operation()).save(tmp_path / "proof.json")


@pytest.mark.parametrize("name", ["certificate_v1.json", "certificate_v2.json"])
def test_loading_has_a_time_limit(name):
    with pytest.raises(CertificateFileError, match="raise time_limit"):
        ppdq.load_certificate(DATA / name, exact=True, time_limit=1e-9)


def test_a_claim_has_one_parameter(tmp_path):
    A = -np.eye(1) * v * ppdq.parameter("k")
    with pytest.raises(ValueError, match="2 parameters"):
        certificate_of(A).save(tmp_path / "proof.json")
