"""Bode, Nyquist and step plots of a family, against closed forms."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import control_ppdq as ppdq

zeta, k = ppdq.parameter("zeta", (0.1, 0.7)), ppdq.parameter("k", (1, 3))
MODE = ppdq.pdtf([1], [1, 2 * zeta, 1])
OMEGA = np.geomspace(0.1, 10, 41)


@pytest.fixture(autouse=True)
def blank_figure():
    plt.figure()
    yield
    plt.close("all")


def worst_line(ax):
    return next(line for line in ax.lines if line.get_color() == "tab:red")


def legend_of(ax):
    return ax.get_legend().get_texts()[0].get_text()


def test_one_parameter_colours_the_curves_and_the_highest_peak_is_marked():
    plot = ppdq.bode_plot(MODE, OMEGA, count=3)
    lines, s = plot.lines[0, 0], 1j * OMEGA
    for line, value in zip(lines, [0.1, 0.4, 0.7, 0.1], strict=True):
        assert line.get_ydata() == pytest.approx(abs(1 / (s**2 + 2 * value * s + 1)))
    assert len({str(line.get_color()) for line in lines}) == 4
    assert plot.figure.axes[-1].get_ylim() == (0.1, 0.7)
    assert legend_of(plot.axes[0, 0]) == "highest peak found: zeta = 0.1"


def test_the_worst_case_is_found_between_the_samples():
    plot = ppdq.step_plot(ppdq.pdtf([1], [1, 0.2 + (k - 1.3) ** 2, 1]), 8, count=3)
    assert legend_of(plot.axes[0, 0]).startswith("highest peak found: k = ")
    overshoot = np.exp(-np.pi * 0.1 / np.sqrt(0.99))
    assert worst_line(plot.axes[0, 0]).get_ydata().max() == pytest.approx(1 + overshoot, rel=2e-3)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_block_is_sampled_at_its_bound_and_fills_an_envelope(dt):
    block = ppdq.dynamic_uncertainty("d", bound=0.3)
    plot = ppdq.bode_plot(ppdq.pdss([], D=1, dt=dt) + block, OMEGA, count=6, display_margins=False)
    gain, phase = (
        np.array([x.get_ydata() for x in row if len(x.get_xdata()) > 2]) for row in plot.lines[:, 0]
    )
    assert abs(gain * np.exp(1j * np.radians(phase)) - 1) == pytest.approx(0.3)
    # A lead and a lag lie side by side, and not a turn apart.
    assert -20 < phase.min() < -10
    assert 10 < phase.max() < 20
    heights = plot.axes[0, 0].collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (gain.min(), gain.max())


def test_a_nyquist_curve_has_the_true_delay():
    plot = ppdq.nyquist_plot(ppdq.pdtf([0.3 * k], [1, 1]) * ppdq.delay(10 * zeta), OMEGA, count=8)
    x, y = worst_line(plot.axes[0, 0]).get_xydata().T
    assert legend_of(plot.axes[0, 0]).startswith("nearest to -1 found: k = 3, zeta = 0.")
    assert np.hypot(x, y) == pytest.approx(0.9 / np.hypot(1, OMEGA))
    length = -(np.arctan2(y[0], x[0]) + np.arctan(OMEGA[0])) / OMEGA[0]
    assert 5 < length < 7.001
    assert x + 1j * y == pytest.approx(0.9 * np.exp(-1j * OMEGA * length) / (1j * OMEGA + 1))


def test_a_result_names_the_worst_case_of_a_sampled_loop():
    loop = 0.1 * MODE.sample(0.2)
    plot = ppdq.nyquist_plot(loop, OMEGA, count=2, worst=loop.worst_case_norm())
    expected = ct.c2d(ct.tf(0.1, [1, 0.2, 1]), 0.2)(np.exp(0.2j * OMEGA))
    assert worst_line(plot.axes[0, 0]).get_xydata()[:, 0] == pytest.approx(expected.real)
    assert legend_of(plot.axes[0, 0]) == "worst case: zeta = 0.1"


def test_a_stand_in_is_named():
    plot = ppdq.step_plot((MODE * ppdq.delay(1)).pade(2), 5, count=2, worst=0.3)
    assert "Padé approximant of order 2" in plot.figure.get_suptitle()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ppdq.bode_plot(ct.tf(1, [1, 1])), "made by pdss"),
        (lambda: ppdq.bode_plot(MODE, count=10**6), "up to 1000 curves"),
        (lambda: ppdq.bode_plot(MODE, [0, 1], count=1), "positive frequencies"),
        (lambda: ppdq.bode_plot(MODE, along="k"), "along"),
        (lambda: ppdq.bode_plot(k * MODE, count=1, worst={"k": 1}), "no value for each"),
        (lambda: ppdq.nyquist_plot(MODE.append(MODE), count=1), r"sys\[0, 0\]"),
        (lambda: ppdq.step_plot(MODE * ppdq.delay(1), count=1), "pade"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
