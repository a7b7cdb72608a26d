"""What the pickles of release 0.1 need: the module paths at which they look for their classes."""

import importlib
import sys

_MOVED = {
    "polynomial": "expressions._polynomial",
    "analysis": "domain",
    "analysis._domain": "domain._domain",
    "polytopic": "polytopes",
    "polytopic._controller": "design.fixed_order._controller",
    "polytopic._single": "polytopes._single",
    "polytopic._templates": "design.fixed_order._templates",
    "polytopic._vertices": "polytopes._vertices",
}
# Classes that have left a module which is still there: (old module, name, new module).
_MOVED_CLASSES = [
    ("proof._norms", "Matrices", "expressions._matrices"),
    ("proof._norms", "NormBounds", "norms._bounds"),
]


def register_old_paths() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f".{new}", __package__)
    for old, name, new in _MOVED_CLASSES:
        before, now = (importlib.import_module(f".{path}", __package__) for path in (old, new))
        setattr(before, name, getattr(now, name))
