"""The same code on parameters, fixed at some numbers, gives what it gives on those numbers."""

import warnings

import control as ct
import numpy as np
import pytest
import twin_programs
from twin_programs import PERIOD, RANGES, RULES, TERM_ENDINGS, TERM_RULES

import control_ppdq as ppdq

SEEDS = range(300)


def run(program, names):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        exec(program, names)
    return names["G"]


def assert_twins(system, expected, point):
    assert system.dt == expected.dt
    if isinstance(system, ppdq.ParameterDependentStateSpace):
        assert system.parameters == {name: RANGES.get(name) for name in system.parameters}
        values = {name: point[name] for name in system.parameters}
        system = system.at(**values) if values else system.at(0)
    for s in (0.3 + 1.7j, -2.1 + 0.4j):
        assert system(s) == pytest.approx(expected(s), rel=1e-7, abs=1e-9)


def outcome(seed):
    """Return the program of a seed, and the error that refused it, if one did."""
    rng = np.random.default_rng(seed)
    program = twin_programs.written(rng)
    point = {name: float(rng.uniform(*ends)) for name, ends in RANGES.items()}
    print(program, point, sep="\n")
    expected = run(program, twin_programs.numbers(point))
    try:
        system = run(program, twin_programs.parameters())
    except (TypeError, ValueError, ppdq.PPDQError) as error:
        return program, error
    assert_twins(system, ct.ss(expected), point)
    return program, None


def test_each_program_equals_its_twin_or_is_refused():
    outcomes = dict(map(outcome, SEEDS))
    accepted = [program for program, error in outcomes.items() if error is None]
    assert len(accepted) > 0.95 * len(outcomes), set(map(repr, outcomes.values()))
    for form in (form for kind in RULES if kind.endswith("FORM") for form in RULES[kind]):
        assert any(form in program for program in accepted), form


def check_expression(seed, depth=3):
    rng = np.random.default_rng(seed)
    program, dt = twin_programs.written(rng, depth, TERM_RULES, TERM_ENDINGS), PERIOD * (seed % 2)
    point = {name: float(rng.uniform(*RANGES[name])) for name in "ab"}
    print(program, point, dt, sep="\n")
    system = run(program, twin_programs.terms(dt))
    values = {name: point[name] for name in system.parameters}
    frozen = system.at(**values) if values else system
    for s in (0.3 + 1.7j, -2.1 + 0.4j):
        expected = run(program, twin_programs.complex_numbers(s, point, dt))
        assert frozen(s) == pytest.approx(expected, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_an_expression_in_s_or_z_equals_the_same_code_on_complex_numbers(seed):
    check_expression(seed)
