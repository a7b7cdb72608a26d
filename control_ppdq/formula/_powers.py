"""A formula that is a polynomial in one of its parameters, sorted by powers with no rounding."""

from collections.abc import Callable
from functools import reduce
from itertools import zip_longest

import numpy as np

from ..core._validation import check_size
from . import _graph
from ._graph import Node


def coefficients_in(root: Node, name: str) -> list[Node]:
    """Return the formulas that multiply the powers of `name`, from the lowest up.

    A `ValueError` says that `root` is not written as a polynomial in it.
    """
    series: dict[Node, list[Node]] = {}
    for node in root.walk():
        terms = _terms(node, [series[x] for x in node.operands]) if name in node.names else [node]
        check_size(f"The polynomial in {name}", len(terms) - 1, node.shape)
        series[node] = terms
    terms = series[root]
    while len(terms) > 1 and terms[-1].equals(0).all():
        terms = terms[:-1]
    return terms


def _terms(node: Node, operands: list[list[Node]]) -> list[Node]:
    match node.operation, operands:
        case "parameter", _:
            return [_graph.constant(0.0), _graph.constant(1.0)]
        case "polynomial", _ if node.data[1:] == ("power", (-1.0, 1.0)):
            return list(map(_graph.constant, node.data[0]))
        case "negative" | "add" | "gather", _:
            zeros = [_graph.constant(np.zeros(x.shape)) for x in node.operands]
            return [
                _graph.rebuilt(
                    node.operation,
                    [x or zero for x, zero in zip(row, zeros, strict=True)],
                    node.data,
                )
                for row in zip_longest(*operands)
            ]
        case "multiply", (a, b):
            return _product(a, b, _graph.multiply)
        case "matmul", (a, b):
            return _product(a, b, _graph.matmul)
        # Of a matrix, a formula's power is entry by entry and a PolynomialMatrix's is not.
        case "power", (a,) if node.shape == (1, 1):
            return reduce(lambda x, y: _product(x, y, _graph.multiply), [a] * node.data[0])
        case "divide", (a, (divisor,)):
            return [_graph.divide(term, divisor) for term in a]
    raise ValueError(f"The operation {node.operation} does not give a polynomial.")


def _product(a: list[Node], b: list[Node], times: Callable[[Node, Node], Node]) -> list[Node]:
    return [
        reduce(_graph.add, (times(x, b[k - i]) for i, x in enumerate(a) if 0 <= k - i < len(b)))
        for k in range(len(a) + len(b) - 1)
    ]
