"""The package as a whole: its layers, its imports, and long work."""

import ast
import graphlib
import io
import logging
import multiprocessing
import re
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from operator import methodcaller
from pathlib import Path

import cases
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import control_ppdq as ppdq
from control_ppdq.analysis.stability import _attempts
from control_ppdq.core import _work

ROOT = Path(ppdq.__file__).parent
LAYERS = [
    "core",
    "numerics",
    "formula",
    "proof",
    "modeling",
    "plotting",
    "results",
    "readers",
    "search",
    "lmi",
    "papers",
    "analysis",
    "system",
    "design",
    "api",
    "files",
]
MODULES = [path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py"]
MODULE_NAMES = {path.stem for path in MODULES}


def layer(parts):
    if parts == ("__main__",):
        return len(LAYERS) - 1
    return LAYERS.index(parts[0]) if parts and parts[0] in LAYERS else 0


def parts_of(path):
    return path.relative_to(ROOT).with_suffix("").parts


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports(path):
    """Yield the dotted name of all that is imported, anywhere, and if it is of this package."""
    package = parts_of(path)[:-1]
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from ((tuple(alias.name.split(".")), False) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            base += tuple(node.module.split(".")) if node.module else ()
            yield from (((*base, alias.name), node.level > 0) for alias in node.names)


@pytest.mark.parametrize("path", MODULES, ids=lambda path: str(path.relative_to(ROOT)))
def test_layers_import_in_order(path):
    own = layer(parts_of(path))
    for name, is_internal in imports(path):
        assert name[0] != "control_ppdq", "import the package's own modules relatively"
        assert not is_internal or layer(name) <= own, name
        assert name[0] != "cvxpy" or LAYERS[own] == "lmi"


def test_every_folder_is_a_layer():
    assert {parts_of(path)[0] for path in MODULES if path.parent != ROOT} == set(LAYERS)


def test_no_import_cycle():
    graph = {parts_of(path): set() for path in MODULES}
    for path in MODULES:
        for name, is_internal in imports(path):
            if is_internal:
                candidates = (name, name[:-1], (*name, "__init__"), (*name[:-1], "__init__"))
                graph[parts_of(path)].add(next(m for m in candidates if m in graph))
    graphlib.TopologicalSorter(graph).prepare()


def defined_names(path):
    for node in nodes(path):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                yield name
            case ast.Name(id=name, ctx=ast.Store()):
                yield name
            case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
                yield name


def used_names(path):
    for node in nodes(path):
        match node:
            case ast.Attribute(attr=name) | ast.keyword(arg=name):
                yield name
            case ast.alias(name=name) if name not in MODULE_NAMES:
                yield name


def test_no_module_uses_the_underscore_names_of_another():
    defined = {path: set(defined_names(path)) for path in MODULES}
    private = {name for names in defined.values() for name in names if re.match("_[^_]", name)}
    foreign = {path: set(used_names(path)) & private - defined[path] for path in MODULES}
    assert not {parts_of(path): names for path, names in foreign.items() if names}


def test_nothing_asks_which_shape_a_region_has():
    shapes = {"Shape", "HalfPlane", "Disk", "Sector"}
    assert shapes <= set(defined_names(ROOT / "core" / "_shapes.py"))
    for path in MODULES:
        for node in nodes(path):
            match node:
                case ast.Call(func=ast.Name(id="isinstance"), args=[_, kind]) | ast.MatchClass(
                    kind
                ):
                    asked = shapes & set(re.findall(r"\w+", ast.unparse(kind)))
                    assert not asked, f"{path.name}:{node.lineno}"


def test_every_message_can_be_printed_on_a_windows_console():
    for path in MODULES:
        tree = list(nodes(path))
        docstrings = {node.value for node in tree if isinstance(node, ast.Expr)}
        for node in set(tree) - docstrings:
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                assert node.value.encode("cp1252", "replace").decode("cp1252") == node.value, path


def test_the_main_job_does_not_import_cvxpy_or_sympy():
    script = (
        "import sys, control_ppdq as ppdq;"
        "assert ppdq.pdss([-2, 1]).robust_stability().verify();"
        "print({'cvxpy', 'sympy'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert (run.stdout, run.stderr) == ("set()\n", "")


@pytest.mark.parametrize(
    "make_pool",
    [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, multiprocessing.get_context("spawn"))],
)
def test_a_study_runs_on_any_executor(make_pool):
    systems = [ppdq.pdss(cases.BICYCLE, interval=(low, 6)) for low in (4.2, 4.3, 4.4)]
    with make_pool(2) as pool:
        results = list(pool.map(methodcaller("robust_stability"), systems))
    assert [result.verify() for result in results] == [False, True, True]
    assert results[0].witness.rho == 4.2


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def overlap(first, second):
    """Enter two contexts on threads that stay alive, and leave them in the same order."""
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        yield
        other.submit(second.__exit__, None, None, None).result()
        yield


@pytest.fixture
def two_blas_threads():
    """Set the count from a thread that then ends, so that no living thread controls it."""

    def elsewhere(function, *arguments):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, *arguments).result()

    limit = elsewhere(threadpool_limits, 2)
    yield blas_threads()
    elsewhere(limit.restore_original_limits)


def test_overlapping_calls_restore_the_blas_threads(two_blas_threads):
    for _ in overlap(_work.one_blas_thread, _work.one_blas_thread):
        assert blas_threads() == two_blas_threads
    with _work.one_blas_thread:
        with _work.one_blas_thread:
            pass
        assert blas_threads() != two_blas_threads
    assert blas_threads() == two_blas_threads


def test_overlapping_calls_restore_the_warning_filters():
    before = list(warnings.filters)
    steps = overlap(*(_work.ignoring_warnings(RuntimeWarning) for _ in range(2)))
    next(steps)
    warnings.warn("an error under pytest, unless it is still ignored", RuntimeWarning, stacklevel=1)
    list(steps)
    assert warnings.filters == before


class Terminal(io.StringIO):
    def isatty(self):
        return True


def several_pieces():
    return ppdq.pdss(cases.QUARTIC).robust_stability((-0.99, 0.99))


@pytest.mark.parametrize(("stream", "is_shown"), [(Terminal, True), (io.StringIO, False)])
def test_progress_is_for_people_and_is_logged(monkeypatch, caplog, stream, is_shown):
    monkeypatch.setattr(_work, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    with caplog.at_level(logging.DEBUG, "control_ppdq"):
        several_pieces()
    assert ("robust_stability: proved on" in sys.stderr.getvalue()) == is_shown
    assert "proved on" in caplog.text


class Logger:
    """What scripts put in the place of stderr: it can write, and no more."""

    def write(self, text):
        pass


def closed_stream():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [Logger, closed_stream, lambda: None])
def test_any_stderr_will_do(monkeypatch, stream):
    monkeypatch.setattr(_work, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    assert several_pieces()


def test_an_interrupt_passes_through_and_leaves_no_deadline(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(_attempts, "lyapunov_matrices", interrupt)
        with pytest.raises(KeyboardInterrupt):
            several_pieces()
    assert _work._enclosing.get() is None
    assert several_pieces()
