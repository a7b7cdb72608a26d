"""A random diagram with blocks and delays equals the same diagram on complex numbers."""

import copy
import pickle
from typing import NamedTuple

import control as ct
import numpy as np
import pytest
import scipy.linalg

import control_ppdq as ppdq

RANGES = {"a": (0.5, 2.0), "L": (0.0, 1.0)}
PERIOD = 0.1


class Twin(NamedTuple):
    system: object
    value: np.ndarray


class Diagram:
    """Each rule returns a system of a given shape, and its value at `s` for the chosen `values`."""

    def __init__(self, seed, dt):
        self.rng, self.dt, self.s = np.random.default_rng(seed), dt, 0.2 + 1.3j
        self.x = np.exp(self.s * dt) if dt else self.s
        self.variable = ppdq.pdtf("z", dt=dt) if dt else ppdq.pdtf("s")
        self.values = {name: self.rng.uniform(*ends) for name, ends in RANGES.items()}

    def part(self, p, m, depth):
        rules = [self.block, self.delay, self.lag] if depth <= 0 else CONNECTIONS
        rule = rules[self.rng.integers(len(rules))]
        return rule(p, m) if depth <= 0 else rule(self, p, m, depth - 1)

    def side(self):
        return int(self.rng.integers(1, 3))

    def lti(self, p, m):
        B, C, D = (self.rng.uniform(-0.6, 0.6, shape) for shape in ((1, m), (p, 1), (p, m)))
        return ct.ss(-0.5, B, C, D, self.dt)

    def lag(self, p, m):
        G, a = self.lti(p, m), ppdq.parameter("a", RANGES["a"])
        return Twin(ppdq.pdss(G) / a, G(self.x, squeeze=False) / self.values["a"])

    def block(self, p, m):
        name = f"d{p}{m}"
        G = self.values.setdefault(name, self.lti(p, m))
        return Twin(ppdq.dynamic_uncertainty(name, (p, m), dt=self.dt), G(self.x, squeeze=False))

    def delay(self, p, m):
        lengths = [lambda a, L: 0.3, lambda a, L: 0, lambda a, L: L, lambda a, L: 0.1 + L / a]
        length = lengths[self.rng.integers(2 if self.dt else 4)]
        L = length(*(ppdq.parameter(name, ends) for name, ends in RANGES.items()))
        G, value = self.lti(p, m), np.exp(-self.s * length(self.values["a"], self.values["L"]))
        return Twin(ppdq.delay(L) * G, value * G(self.x, squeeze=False))

    def series(self, p, m, depth):
        k = self.side()
        G, H = self.part(p, k, depth), self.part(k, m, depth)
        return Twin(G.system * H.system, G.value @ H.value)

    def on_every_channel(self, p, m, depth):
        g, H = self.part(1, 1, depth), self.part(p, m, depth)
        return Twin(H.system * g.system, g.value * H.value)

    def difference(self, p, m, depth):
        G, H = self.part(p, m, depth), self.part(p, m, depth)
        return Twin(G.system - H.system, G.value - H.value)

    def feedback(self, p, m, depth):
        G, H = self.part(p, m, depth), self.part(m, p, depth)
        value = np.linalg.solve(np.eye(p) + G.value @ H.value, G.value)
        return Twin(ct.feedback(G.system, H.system), value)

    def inverse(self, p, m, depth):
        G, H = self.part(p, p, depth), self.part(p, m, 0)
        value = np.linalg.solve(2 * np.eye(p) + G.value, H.value)
        return Twin((2 * np.eye(p) + G.system) ** -1 * H.system, value)

    def as_on_paper(self, p, m, depth):
        L, H, s = self.part(1, 1, depth), self.part(p, m, 0), self.variable
        value = (self.x + 2) * L.value / (1 + L.value) / (3 * self.x + 1) * H.value
        return Twin((s + 2) * (L.system / (1 + L.system)) / (3 * s + 1) * H.system, value)

    def selection(self, p, m, depth):
        G, H = self.part(p, m, depth), self.part(1, 2, depth)
        rows, columns = (self.rng.permutation(k + 1)[:k].tolist() for k in (p, m))
        value = scipy.linalg.block_diag(G.value, H.value)[np.ix_(rows, columns)]
        return Twin(ct.append(G.system, H.system)[rows, columns], value)

    def lft(self, p, m, depth):
        (G, M), K = self.part(p + 1, m + 1, depth), self.part(1, 1, depth)
        value = M[:p, :m] + M[:p, m:] @ M[p:, :m] * K.value / (1 - M[p, m] * K.value)
        return Twin(G.lft(K.system), value)

    def interconnect(self, p, m, depth):
        G, H = self.part(p, m, depth), self.part(m, p, depth)
        parts = [
            ppdq.pdss(G.system, inputs=m, outputs=p, input_prefix="e", output_prefix="y"),
            ppdq.pdss(H.system, inputs=p, outputs=m, input_prefix="y", output_prefix="f"),
            ct.summing_junction(["r", "f"], "e", dimension=m),
        ]
        value = np.linalg.solve(np.eye(p) - G.value @ H.value, G.value)
        return Twin(ppdq.interconnect(parts, inputs="r", outputs="y"), value)

    def augw(self, p, m, depth):
        G, w = self.part(p, m, depth), self.part(1, 1, depth)
        return Twin(ppdq.augw(G.system, w.system)[:p, p:], -w.value * G.value)

    def copied(self, p, m, depth):
        G = self.part(p, m, depth)
        return Twin(pickle.loads(pickle.dumps(copy.deepcopy(ppdq.pdss(G.system).copy()))), G.value)


CONNECTIONS = [
    Diagram.series,
    Diagram.on_every_channel,
    Diagram.difference,
    Diagram.feedback,
    Diagram.inverse,
    Diagram.as_on_paper,
    Diagram.selection,
    Diagram.lft,
    Diagram.interconnect,
    Diagram.augw,
    Diagram.copied,
]


@pytest.mark.parametrize("dt", [0, PERIOD])
def test_each_diagram_equals_its_twin(dt):
    for seed in range(len(CONNECTIONS)):
        diagram = Diagram([seed, bool(dt)], dt)
        system, value = CONNECTIONS[seed](diagram, diagram.side(), diagram.side(), depth=1)
        blocks = {name: G for name, G in diagram.values.items() if f"block {name} " in repr(system)}
        point = {name: diagram.values[name] for name in system.parameters}
        if seed % 2 and point and blocks:
            system, point = system.at(point), {}
        fixed = system.at(point | blocks)
        assert fixed(diagram.x, squeeze=False) == pytest.approx(value, rel=1e-8, abs=1e-11), seed
