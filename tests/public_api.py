"""Prints the public names and signatures as JSON, for the record of a release."""

import inspect
import json

import control_ppdq as ppdq


def arguments_of(value):
    """Return the name, kind and any default of each public argument; None for plain data."""
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    if not callable(value) or (is_error and not inspect.isfunction(value.__init__)):
        return None
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(value).parameters.values()
        if not p.name.startswith("_")
    ]


def members_of(kind):
    """Return the public names that the package, and not python-control, gives a class."""
    bases = [base for base in inspect.getmro(kind) if base.__module__.startswith(ppdq.__name__)]
    names = {name for base in bases for name in [*vars(base), *inspect.get_annotations(base)]}
    return sorted(name for name in names if not name.startswith("_"))


def public_api():
    api = {}
    for prefix, module in (("", ppdq), ("lmi.", ppdq.lmi)):
        for name in module.__all__:
            api[prefix + name] = arguments_of(value := getattr(module, name))
            for member in members_of(value) if inspect.isclass(value) else ():
                api[f"{prefix}{name}.{member}"] = arguments_of(getattr(value, member, None))
    return api


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in public_api().items())
    print("{\n" + ",\n".join(lines) + "\n}")
