"""What each release promised: its names and signatures, and the files that it wrote.

Everything in ``data/release_*`` was written by that release, and must never be written again.
"""

import dataclasses
import inspect
import json
import pickle
import subprocess
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from release_facts import facts

import control_ppdq as ppdq

FOLDER = Path(__file__).parent / "data" / "release_0_1"
APIS = {
    release: json.loads((FOLDER.parent / f"release_{release}" / "api.json").read_text())
    for release in ("0_1", "0_2")
}
PRINTED = json.loads((FOLDER / "printed.json").read_text())
PROOFS = [
    "stable",
    "region",
    "rate",
    "discrete",
    "certificate",
    "hinf",
    "h2",
    "l2",
    "discrete_hinf",
    "box",
    "box_region",
    "polytope",
    "polytope_cells",
    "positive_real",
]


@pytest.fixture(scope="module")
def saved():
    return pickle.loads((FOLDER / "results.pickle").read_bytes())


@pytest.mark.parametrize(("release", "name"), [(r, name) for r in APIS for name in APIS[r]])
def test_a_name_keeps_its_signature(release, name):
    promised = APIS[release][name]
    *path, last = name.split(".")
    owner = reduce(getattr, path, ppdq)
    if inspect.ismodule(owner):
        assert last in owner.__all__
    if promised is None:
        declared = (
            {key for base in inspect.getmro(owner) for key in inspect.get_annotations(base)}
            if inspect.isclass(owner)
            else ()
        )
        assert hasattr(owner, last) or last in declared
        return
    now = inspect.signature(getattr(owner, last)).parameters
    for position, (argument, kind, *default) in enumerate(promised):
        assert now[argument].kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == argument
        assert not default or repr(now[argument].default) == default[0]
    added = now.keys() - {argument for argument, *_ in promised}
    added = {a for a in added if now[a].kind is not now[a].VAR_KEYWORD}
    assert all(now[a].default is not now[a].empty for a in added if not a.startswith("_"))


@pytest.mark.parametrize("name", PRINTED)
def test_a_pickle_says_what_it_said(saved, name):
    for result in (saved[name], pickle.loads(pickle.dumps(saved[name]))):
        # Release 0.1 rounded this lower bound up.
        assert repr(result).startswith(PRINTED[name].replace("least 0.5 ", "least 0.4999999 "))


@pytest.mark.parametrize("name", PROOFS)
def test_a_pickled_proof_still_holds(saved, name):
    assert saved[name].verify()
    assert saved[name].verify(exact=True)


def test_pickles_are_whole(saved):
    verdict, bounds = saved["rate"], saved["hinf"]
    assert (verdict.interval, verdict.rate, verdict.region) == ((0, 10), 5, ppdq.half_plane(0))
    np.testing.assert_array_equal(verdict.certificates[0].A(3), [[0, 1], [-5, -1]])
    assert (bounds.interval, bounds.certificates[0].P.shape) == ((0, 10), (2, 2))
    assert not dataclasses.replace(bounds, upper=bounds.lower / 2).verify()
    assert saved["box_unstable"].witness.rho == {"m": 1, "c": -0.5}
    assert len({c.corners.tobytes() for c in saved["polytope_cells"].certificates}) > 1
    assert -1 in saved["domain"]
    assert saved["system"].robust_stability().verify()
    assert saved["design"].closed_loop_with_control().robust_stability().verify()


def test_a_norm_of_0_1_holds_without_its_sample_time(saved):
    assert dataclasses.replace(saved["discrete_hinf"], frequency=100.0).verify()


def test_a_pickled_fit_is_still_a_fit(saved):
    assert saved["fitted"].fit_error == pytest.approx(0.0077, rel=0.01)
    assert saved["fitted"].robust_stability((1, 4)).status == "undecided"


@pytest.mark.parametrize(
    ("name", "discrete", "rate"),
    [("region", False, 0), ("discrete", True, 0), ("any_rate", False, np.inf)],
)
def test_a_certificate_file_loads_and_saves_unchanged(name, discrete, rate, tmp_path):
    certificate = ppdq.load_certificate(FOLDER / f"{name}.json", exact=True)
    assert (certificate.discrete, certificate.rate) == (discrete, rate)
    certificate.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (FOLDER / f"{name}.json").read_text()


OBJECTS_FILE = FOLDER.parent / "release_0_2" / "objects.pickle"
OBJECTS = pickle.loads(OBJECTS_FILE.read_bytes())
FACTS = json.loads(OBJECTS_FILE.with_name("facts.json").read_text())


def assert_same(now, then, where):
    if isinstance(then, dict):
        assert now.keys() == then.keys(), where
        for key in then:
            assert_same(now[key], then[key], f"{where}.{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for pair in zip(now, then, strict=True):
            assert_same(*pair, where)
    else:
        assert now == (pytest.approx(then, 1e-7) if isinstance(then, float) else then), where


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", OBJECTS)
def test_a_pickle_of_0_2_is_whole(name):
    loaded = pickle.loads(OBJECTS[name])
    for item in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert_same(facts(item), FACTS[name], name)
        assert repr(item)
    proved = getattr(loaded, "stability", loaded)
    if getattr(proved, "certificates", ()) or name.endswith("certificate"):
        assert proved.verify()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [x for x in OBJECTS if x.endswith("_system") and "unit" not in x])
def test_a_pickled_system_can_be_analysed(name):
    system = pickle.loads(OBJECTS[name])
    has_integrator = name in ("transfer_system", "fit_lft_system")
    assert system.robust_stability().verify() != has_integrator


@pytest.mark.parametrize("name", ["feedback", "observer", "lqg", "box_lqg_table", "fit_feedback"])
def test_a_pickled_design_can_be_tabulated(name):
    assert pickle.loads(OBJECTS[name]).tabulate(5).stability.verify()


def test_a_pickle_loads_before_the_package_is_imported():
    script = "import pickle, sys; print(pickle.loads(sys.stdin.buffer.read()).shape)"
    command = [sys.executable, "-c", script]
    run = subprocess.run(command, input=OBJECTS["formula_matrix"], capture_output=True, check=True)
    assert run.stdout.split() == [b"(2,", b"2)"]
