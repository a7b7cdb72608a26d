"""What ``make mutants`` breaks: ``MUTANTS = {test file: {qualified name: [(old, new), ...]}}``.

The name is that of a function, method, class or constant anywhere in the package, and `old` must
occur once in it. Each change must fail the test file, which should run in a second or two;
``file::test`` names one test of a slower file.
"""


def removed(*fragments):
    return [(fragment, "") for fragment in fragments]


def replaced_by(new, *fragments):
    return [(fragment, new) for fragment in fragments]


def assumed(*clauses):
    return replaced_by("True", *clauses)


def skipped(*statements):
    return replaced_by("pass", *statements)
