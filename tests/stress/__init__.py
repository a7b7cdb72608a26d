"""Seeded hard problems, judged by exact arithmetic: ``make stress``.

Each module has ``JUDGES = {label: (judge, count)}``. A judge takes a seed, and returns a word for
the library's answer: "undecided" if it gave none, and "wrong" if the oracle contradicts it.
"""
