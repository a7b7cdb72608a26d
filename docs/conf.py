"""Sphinx settings. Neither the build nor the built pages use the network."""

import inspect
import re
import sys
from importlib import import_module
from pathlib import Path

import control_ppdq

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "control_ppdq"
release = control_ppdq.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "matplotlib.sphinxext.plot_directive",
    "mathml",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
default_role = "py:obj"
highlight_language = "text"


def method_groups(module, name):
    """Return by heading the methods that this package gives a class, to open its page with."""
    cls = getattr(import_module(module), name)
    bases = [base for base in cls.__mro__ if base.__module__.startswith(project)]
    names = dict.fromkeys(name for base in bases for name in vars(base) if name[0] != "_")
    methods = [name for name in names if inspect.isroutine(getattr(cls, name, None))]
    if cls is not control_ppdq.ParameterDependentStateSpace:
        return {"Methods": methods} if methods else {}
    analysis = [name for name in methods if re.search("stability|margin|worst|lyapunov", name)]
    design = [name for name in methods if name.endswith(("_polynomial", "syn"))]
    rest = [name for name in methods if name not in analysis + design]
    return {"Analysis": analysis, "Design": design, "Building, connecting and simulating": rest}


autosummary_context = {"method_groups": method_groups}
suppress_warnings = ["config.cache"]  # A function in the settings cannot be cached.
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
add_module_names = False
toc_object_entries_show_parents = "hide"

plot_include_source = True
plot_html_show_source_link = False
plot_html_show_formats = False
plot_formats = ["svg"]
plot_rcparams = {"figure.figsize": (6.4, 3.4), "figure.constrained_layout.use": True}
plot_apply_rcparams = True
# The pages hold their printed output, which the tests check, so the build need not repeat it.
plot_pre_code = "def print(*values): pass"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"demo\.py",
    "within_subsection_order": "gallery_order.place",
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
}

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_show_copyright = False
