"""Break the package in one place at a time, and require that a test notices: ``make mutants``.

The mutants are listed in ``mutant_tables``. Arguments select those whose description or
test file contains one of them.
"""

import ast
import compileall
import importlib
import os
import pkgutil
import py_compile
import re
import resource
import shutil
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import mutant_tables
import pytest

TESTS = Path(__file__).resolve().parent
PACKAGE = TESTS.parent / "control_ppdq"
# Imported once, before forking: they take far longer than the tests of one mutant.
LIBRARIES = "control cvxpy flint matplotlib.pyplot scipy.signal sympy threadpoolctl".split()  # noqa: SIM905
# Far above what a quick test file takes, so that only a mutant that hangs is stopped.
CPU_SECONDS = 120


class Mutant(NamedTuple):
    """In the definition called `name`, `old` becomes `new`; the file `tests` must then fail."""

    tests: str
    name: str
    old: str
    new: str

    def __str__(self):
        return f"{self.name}: {self.old!r} -> {self.new!r}"


class Trial(NamedTuple):
    """One run of a test file, with the new text of each changed source file."""

    tests: str
    changes: dict[Path, str]


def listed():
    return [
        Mutant(tests, name, old, new)
        for table in pkgutil.iter_modules(mutant_tables.__path__, "mutant_tables.")
        for tests, targets in importlib.import_module(table.name).MUTANTS.items()
        for name, edits in targets.items()
        for old, new in edits
    ]


def definitions(package):
    """Map each qualified name of a function, class or constant to its files and spans of text."""
    found = defaultdict(list)

    def visit(body, prefix, path, offsets):
        for node in body:
            name = getattr(node, "name", None)
            if isinstance(node, ast.Assign | ast.AnnAssign):
                name = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
            if name:
                span = offsets[node.lineno - 1], offsets[node.end_lineno]
                found[prefix + name].append((path, *span))
            if isinstance(node, ast.ClassDef):
                visit(node.body, f"{prefix}{name}.", path, offsets)

    for path in package.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        offsets = [0, *(match.end() for match in re.finditer(r"\n|\Z", text))]
        visit(ast.parse(text).body, "", path, offsets)
    return found


def changes(mutant, index):
    """Return the mutated source. Line breaks and indentation do not count in the search."""
    pattern = re.compile(r"\s+".join(map(re.escape, mutant.old.split())))
    places = [
        (path, match)
        for path, start, end in index.get(mutant.name, ())
        for match in pattern.finditer(path.read_text(encoding="utf-8"), start, end)
    ]
    if len(places) != 1:
        raise LookupError(f"its target occurs {len(places)} times, not once")
    [(path, match)] = places
    return {path: match.string[: match.start()] + mutant.new + match.string[match.end() :]}


class FirstFailure:
    """A pytest plugin that records which test fails first, and by what exception."""

    text = ""

    def pytest_runtest_makereport(self, item, call):
        if call.excinfo and not self.text and not call.excinfo.errisinstance(pytest.skip.Exception):
            self.text = f"{call.excinfo.typename} in {item.name}"


def run_in_child(trial, pristine, folder):
    """Run the tests on a changed copy of the package, and write down the outcome."""
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))
    shutil.copytree(pristine, folder / PACKAGE.name, copy_function=os.link)
    for path, text in trial.changes.items():
        copy = folder / PACKAGE.name / path.relative_to(PACKAGE)
        copy.unlink()
        copy.write_text(text, encoding="utf-8")
    with (folder / "log").open("w") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    sys.path.insert(0, str(folder))
    if not Path(importlib.import_module(PACKAGE.name).__file__).is_relative_to(folder):
        raise ImportError("The tests would not see the changed copy.")
    failure = FirstFailure()
    options = "-x --tb=no --assert=plain -p no:cacheprovider -o addopts=".split()  # noqa: SIM905
    file, *test = trial.tests.split("::")
    [path] = TESTS.rglob(file)
    code = pytest.main([*options, "::".join([str(path), *test])], [failure])
    if code == pytest.ExitCode.OK:
        (folder / "outcome").write_text("passed")
    # A misspelt replacement fails every test, and shows nothing about them.
    elif code == pytest.ExitCode.TESTS_FAILED and not failure.text.startswith("NameError"):
        (folder / "outcome").write_text(f"failed: {failure.text}")


def outcomes(trials):
    """Run `trials`, a dictionary, on all cores; yield each key with its outcome."""
    with tempfile.TemporaryDirectory() as scratch:
        pristine = Path(scratch, "pristine")
        shutil.copytree(PACKAGE, pristine, ignore=shutil.ignore_patterns("__pycache__"))
        by_hash = py_compile.PycInvalidationMode.CHECKED_HASH
        compileall.compile_dir(pristine, quiet=1, invalidation_mode=by_hash)
        waiting, running = list(trials)[::-1], {}
        while waiting or running:
            if waiting and len(running) < (os.cpu_count() or 1):
                key, folder = waiting.pop(), Path(tempfile.mkdtemp(dir=scratch))
                sys.stdout.flush()
                if (pid := os.fork()) == 0:
                    try:
                        run_in_child(trials[key], pristine, folder)
                    finally:
                        os._exit(0)
                running[pid] = key, folder
            else:
                key, folder = running.pop(os.wait()[0])
                outcome = folder / "outcome"
                yield key, outcome.read_text() if outcome.exists() else "hung, or could not run"
                shutil.rmtree(folder)


def main(words):
    mutants = [m for m in listed() if not words or any(w in f"{m.tests} {m}" for w in words)]
    if not mutants:
        return f"No mutant matches {words}."
    os.environ.update(
        OPENBLAS_NUM_THREADS="1", MPLBACKEND="Agg", PYTEST_DISABLE_PLUGIN_AUTOLOAD="1"
    )
    for library in LIBRARIES:
        importlib.import_module(library)
    for tests, outcome in outcomes({m.tests: Trial(m.tests, {}) for m in mutants}):
        if outcome != "passed":
            print(f"With no mutant, {tests} {outcome}")
            mutants = []
    if not mutants:
        return "Mend the tests first."
    index, trials, faults = definitions(PACKAGE), {}, []
    for mutant in mutants:
        try:
            trials[mutant] = Trial(mutant.tests, changes(mutant, index))
        except LookupError as error:
            faults.append(f"STALE     {mutant}: {error}")
    for mutant, outcome in outcomes(trials):
        if outcome.startswith("failed"):
            print(f"killed    {mutant}{outcome.removeprefix('failed')}")
        elif outcome == "passed":
            faults.append(f"SURVIVED  {mutant}: {mutant.tests} passes")
        else:
            faults.append(f"BROKEN    {mutant}: it {outcome}")
    print(*faults, f"{len(mutants) - len(faults)} of {len(mutants)} mutants killed", sep="\n")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
