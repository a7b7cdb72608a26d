"""One class adds an elementary function to the whole package, as that of sinh does."""

import ast
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import sympy

import control_ppdq as ppdq
from control_ppdq.formula._functions import FUNCTIONS, Function

v = ppdq.parameter("v", (-1, 2))


def spring(stiffness):
    return ppdq.pdss([[0, 1], [np.sinh(v) - stiffness, -1]])


def test_it_is_evaluated_printed_pickled_and_read_from_sympy():
    formula = np.sinh(v + 1)
    assert formula(v=0.5) == pytest.approx(math.sinh(1.5))
    assert str(pickle.loads(pickle.dumps(formula))) == "sinh(v + 1)"
    assert r"\operatorname{sinh}" in formula._repr_latex_()
    system = ppdq.pdss(sympy.Matrix([[sympy.sinh(sympy.Symbol("v")) - 4]]), interval=(0, 1))
    assert "sinh(v)" in str(system.matrices.A)


def test_it_is_proved_by_both_checkers_saved_and_loaded(tmp_path):
    result = spring(math.sinh(2) + 1e-3).robust_stability()
    assert result.status == "stable"
    result.save(tmp_path / "spring.json")
    assert '"sinh"' in (tmp_path / "spring.json").read_text()
    loaded = ppdq.load_result(tmp_path / "spring.json")
    assert loaded.verify()
    assert loaded.verify(exact=True)


def test_it_is_refuted_and_has_a_domain():
    assert spring(math.sinh(2) - 1e-3).robust_stability().status == "unstable"
    [(_, end)] = spring(1).stability_domain((-1, 2))
    assert end == pytest.approx(math.asinh(1))


def test_a_root_of_it_may_touch_zero():
    assert ppdq.pdss(-1 - np.sqrt(np.sinh(v + 1))).robust_stability().verify(exact=True)


def test_a_function_that_lacks_a_bound_makes_no_node():
    class Arcsinh(Function):
        name = "arcsinh"

    try:
        with pytest.raises(TypeError, match="modulus_bound"):
            np.arcsinh(v)
    finally:
        del FUNCTIONS["arcsinh"]


def test_no_code_asks_for_an_operation_by_its_name():
    for path in Path(ppdq.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Compare | ast.Match):
                tested = node.subject if isinstance(node, ast.Match) else node
                names = {x.attr for x in ast.walk(tested) if isinstance(x, ast.Attribute)}
                assert "operation" not in names, f"{path.name}, line {node.lineno}"
