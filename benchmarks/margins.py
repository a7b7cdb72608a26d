"""Margins, norms, maps, designs and files on a box, against eigenvalues at 1000 of its points."""

import tempfile
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import control_ppdq as ppdq
from tests import published

from .boxes import box_grid_time
from .common import on_box, report, timed


def bracket(label, system, call):
    seconds, result = timed(call)
    report(label, seconds, box_grid_time(system), f"{result.lower:.6g} to {result.upper:.6g}")
    return result


def run(_):
    carts = on_box(published.two_carts, m1=(0.8, 1.2), m2=(0.8, 1.2), k=(0.8, 1.2))
    rational = on_box(published.polcz_rational, p1=(-1, 2), p2=(-1, 2), p3=(0, 2))
    loop = ppdq.pdtf([ppdq.parameter("k", (10, 25))], [1, 10, ppdq.parameter("c", (8, 12)), 10])
    margin = bracket("stability_margin, two carts", carts, carts.stability_margin)
    bracket("worst_case_norm, two carts", carts, carts.worst_case_norm)
    bracket("worst_case_norm, rational", rational, rational.worst_case_norm)
    bracket("worst_case_disk_margin, 3 states", loop, loop.worst_case_disk_margin)

    plane = ppdq.pdss(carts.at(m1=1), interval={"m2": (0.2, 2), "k": (0.2, 2)})
    seconds = timed(partial(ppdq.stability_map_plot, plane))[0]
    plt.close("all")
    report("stability_map_plot, two carts", seconds, box_grid_time(plane))

    v, m = ppdq.parameter("v", (5, 40)), ppdq.parameter("m", (1200, 1800))
    A = [[-46000 / (m * v), -3330 / (m * v) - v], [-1.376 / v, -28.87 / v]]
    car = ppdq.pdss(A, np.array([[25000 / m], [12.4]]))
    design = partial(car.state_feedback_polynomial, schedule_on=["v"], rate={"v": 3})
    report("state feedback with a rate, car", timed(design)[0], box_grid_time(car))

    with tempfile.TemporaryDirectory() as folder:
        path, grid = Path(folder, "margin.json"), box_grid_time(carts)
        report("save, two carts' margin", timed(partial(margin.save, path))[0], grid)
        report("load_result, that file", timed(partial(ppdq.load_result, path))[0], grid)
