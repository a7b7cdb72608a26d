"""`proof` can be read alone: it reaches no more than the manual says must be trusted."""

import re
import sys
from pathlib import Path

from test_package import ROOT, imports

MANUAL = Path(__file__).parents[2] / "docs" / "proofs.rst"
FOLDERS = {"proof", "formula", "core", "errors.py", "regions.py"}
NUMERICS = {"_scaling.py", "_series.py", "_tensor.py"}
LIBRARIES = {"numpy", "scipy", "flint", "threadpoolctl"}


def closure():
    """Return the files that `proof` imports, however indirectly, and the other packages."""
    files, packages, pending = set(), set(), list((ROOT / "proof").rglob("*.py"))
    while pending:
        if (path := pending.pop()) not in files:
            files.add(path)
            for name, is_internal in imports(path):
                if not is_internal:
                    packages.add(name[0])
                    continue
                homes = (ROOT.joinpath(*parts).with_suffix(".py") for parts in (name, name[:-1]))
                pending.append(next(home for home in homes if home.exists()))
    return {path.relative_to(ROOT) for path in files if path.name != "__init__.py"}, packages


def test_proof_imports_no_finder_reader_plot_or_file_format():
    files, packages = closure()
    others = {path.as_posix() for path in files if path.parts[0] not in FOLDERS}
    assert others == {f"numerics/{name}" for name in NUMERICS}
    assert packages - sys.stdlib_module_names <= LIBRARIES
    assert packages.isdisjoint({"json", "pickle", "importlib"})


def test_the_manual_lists_the_trusted_files():
    section = MANUAL.read_text(encoding="utf-8").split(".. _trusted:")[1].split("\n.. _")[0]
    listed = {
        pattern: {path.relative_to(ROOT) for path in ROOT.glob(pattern)}
        for pattern in re.findall(r"``([\w/*]+\.py)``", section)
    }
    assert all(listed.values())
    assert {path for paths in listed.values() for path in paths if path.stem != "__init__"} == (
        closure()[0]
    )
