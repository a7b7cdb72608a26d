"""What the plots draw, and that the demo and the gallery run."""

import runpy
from dataclasses import replace
from pathlib import Path

import cases
import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_ppdq as ppdq

EXAMPLES = Path(__file__).parents[2] / "examples"
BIKE = ppdq.pdss(cases.BICYCLE, cases.BICYCLE_B, interval=(2, 10), parameter="v")
SPRING = ppdq.pdss(cases.SPRING, [0, 1], [1, 0], interval=(0, 10), parameter="k")
SEGMENT = ppdq.pdss(cases.SEGMENT, dt=True, interval=(-1, 2))

PLOTS = {
    "locus": lambda span, **ax: ppdq.pole_locus_plot(SPRING, span, **ax),
    "stability": lambda span, **ax: ppdq.stability_plot(SPRING, span, **ax),
    "certificate": lambda span, **ax: SPRING.lyapunov_certificate(span).plot(**ax),
    "gain": lambda span, **ax: SPRING.state_feedback_polynomial(span).plot(**ax),
    "norm": lambda span, **ax: SPRING.worst_case_norm(span).plot(**ax),
}
every_plot = pytest.mark.parametrize("plot", PLOTS.values(), ids=PLOTS)


@pytest.fixture(autouse=True)
def nothing_shown(monkeypatch):
    plt.close("all")
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("A window was opened."))
    yield
    plt.close("all")


def spans(ax):
    return [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in ax.patches]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@every_plot
def test_draws_on_the_given_axes(plot):
    figure, (ax, other) = plt.subplots(2)
    assert plot(None, ax=ax) is ax
    assert ax.has_data()
    assert not other.has_data()
    assert plt.get_fignums() == [figure.number]
    assert "k" in [axes.get_xlabel() for axes in figure.axes]
    figure.canvas.draw()


@every_plot
def test_one_point_is_visible(plot):
    ax = plot((3, 3))
    assert ax.collections or any(line.get_marker() == "o" for line in ax.lines)
    ax.figure.canvas.draw()


def test_uses_a_blank_figure_but_never_a_used_one():
    figure = plt.figure()
    assert ppdq.stability_plot(SPRING).figure is figure
    assert ppdq.stability_plot(SPRING).figure is not figure


@pytest.mark.parametrize("plot", [ppdq.pole_locus_plot, ppdq.stability_plot])
def test_refuses_an_lti_system(plot):
    with pytest.raises(TypeError, match="pzmap"):
        plot(BIKE.at(5))
    assert not plt.get_fignums()


@pytest.mark.parametrize(("name", "label"), [("rho", r"$\rho$"), ("air_speed", "air_speed")])
def test_parameter_label(name, label):
    assert ppdq.stability_plot(ppdq.pdss([-2, 1], parameter=name)).get_xlabel() == label


def test_locus_colours_each_pole_by_its_parameter():
    dots = ppdq.pole_locus_plot(BIKE).collections[0]
    assert dots.get_clim() == (2, 10)
    for (x, y), v in zip(dots.get_offsets()[::37], dots.get_array()[::37], strict=True):
        assert np.abs(BIKE.at(v).poles() - complex(x, y)).min() < 1e-9


def test_locus_in_one_colour_has_no_scale():
    assert len(ppdq.pole_locus_plot(BIKE, color="red").figure.axes) == 1


def test_locus_shades_the_region():
    region = ppdq.half_plane(-1) & ppdq.sector(0.5)
    ax = ppdq.pole_locus_plot(BIKE, region=region)
    (shaded,) = ax.collections[1].get_paths()
    for s in (-5, -0.5, -2 + 8j, -10 + 8j, 1):
        assert shaded.contains_point((s.real, s.imag)) == (s in region)
    assert str(region) in ax.get_title()


def test_discrete_locus_shows_the_unit_circle():
    ax = ppdq.pole_locus_plot(SEGMENT, (0, 1))
    assert ax.get_aspect() == 1
    assert np.abs([ax.get_xlim(), ax.get_ylim()]).min() > 1
    assert_allclose(np.hypot(*ax.collections[2].get_paths()[0].vertices.T), 1, atol=1e-3)


def test_rounding_errors_are_not_magnified():
    undamped = ppdq.pdss(cases.FLUTTER, interval=(0, 1.8))
    assert np.ptp(ppdq.pole_locus_plot(undamped).get_xlim()) > 0.1
    assert np.ptp(ppdq.stability_plot(undamped).get_ylim()) > 0.1


def test_stability_plot_draws_the_worst_pole_and_the_domain():
    system = ppdq.pdss(cases.ZTI_2_3, interval=(-22, 6))
    ax = ppdq.stability_plot(system, color="purple")
    curve, _, ends = ax.lines
    rho, worst = curve.get_data()
    assert_allclose(worst, np.linalg.eigvals(system.matrices.A(rho)).real.max(axis=1), atol=1e-9)
    assert_allclose(spans(ax), cases.ZTI_2_3_STABLE)
    assert_allclose(ends.get_xdata(), np.ravel(cases.ZTI_2_3_STABLE))
    assert (curve.get_color(), ax.get_xlim()) == ("purple", (-22, 6))
    assert legend(ax) == ["stable", "boundary"]


def test_stability_plot_in_discrete_time():
    ax = ppdq.stability_plot(SEGMENT)
    rho, worst = ax.lines[0].get_data()
    assert_allclose(worst, np.abs(np.linalg.eigvals(SEGMENT.matrices.A(rho))).max(1), atol=1e-6)
    assert_allclose(spans(ax), cases.SEGMENT_STABLE)
    assert "modulus" in ax.get_ylabel()


def test_stability_plot_with_a_region():
    ax = ppdq.stability_plot(BIKE, region=ppdq.half_plane(-0.1))
    assert_allclose(spans(ax), [(4.3684498748, 5.5599597098)])
    assert "region" in ax.get_ylabel()


def test_stability_plot_shows_a_window_between_grid_points():
    ax = ppdq.stability_plot(ppdq.pdss(1e-10 - (ppdq.parameter() - 0.3137) ** 2))
    assert len(spans(ax)) == 2
    assert ax.lines[0].get_ydata().max() > 0


def test_stability_plot_marks_what_is_undecided(monkeypatch):
    domain = replace(SPRING.stability_domain((0, 4)), undecided=((4, 10),))
    monkeypatch.setattr(type(SPRING), "stability_domain", lambda *args, **options: domain)
    ax = ppdq.stability_plot(SPRING)
    assert spans(ax) == [(0, 4), (4, 10)]
    assert legend(ax)[:2] == ["stable", "undecided"]


@pytest.mark.parametrize("rate", [0, 5])
def test_certificate_plot(rate):
    certificate = SPRING.lyapunov_certificate(rate=rate)
    ax = certificate.plot()
    k = ax.lines[0].get_xdata()
    A, P, dP = SPRING.matrices.A(k), certificate.P(k), certificate.P.derivative()(k)
    extremes = [-(A.mT @ P + P @ A) + sign * rate * dP for sign in (-1, 1)]
    assert_allclose(ax.lines[0].get_ydata(), np.linalg.eigvalsh(P)[:, 0])
    assert_allclose(ax.lines[1].get_ydata(), np.linalg.eigvalsh(extremes).min(axis=(0, 2)))
    assert ax.get_yscale() == "log"


def test_gain_plot_names_each_entry():
    plant = ppdq.pdss(cases.ZTI_6_2_A, np.eye(2), states=["p", "q"], inputs=["f", "g"])
    design = plant.state_feedback_polynomial()
    ax = design.plot()
    gains = design.K(ax.lines[0].get_xdata()).reshape(-1, 4)
    assert_allclose([line.get_ydata() for line in ax.lines], gains.T)
    assert legend(ax) == ["p to f", "q to f", "p to g", "q to g"]


@pytest.mark.parametrize("p", ["inf", 2])
def test_norm_plot(p):
    bounds = SPRING.worst_case_norm(p=p)
    ax = bounds.plot()
    curve, attained, proved = ax.lines
    for k, value in curve.get_xydata()[::20]:
        assert value == pytest.approx(ct.norm(SPRING.at(k), p), rel=1e-5)
    assert_allclose(attained.get_xydata(), [[bounds.rho, bounds.lower]])
    assert proved.get_ydata()[0] == bounds.upper
    assert float(legend(ax)[-1].removeprefix("proved: ")) >= bounds.upper


def test_infinite_norm_has_no_plot():
    bounds = ppdq.pdss([-2, 1], 1, 1, 1).worst_case_norm(p=2)
    with pytest.raises(ValueError, match="nothing to plot"):
        bounds.plot()
    assert not plt.get_fignums()


def test_demo(capsys):
    runpy.run_path(str(EXAMPLES / "demo.py"))
    output = capsys.readouterr().out
    assert "stable for constant v in [4.5, 6], proved" in output
    assert "exact arithmetic: True" in output
    assert "unstable at v = 2: pole 2.682 ± 1.681j" in output
    assert "one of those poles: True" in output
    assert "(4.29238253635, 6.02426201538)" in output
    assert not plt.get_fignums()


# What each script's prose relies on.
GALLERY = {
    "bicycle_rider": ["|dv/dt| <= 1, proved"],
    "bicycle_speeds": ["[4.5, 6], proved", "(4.29238253635, 6.02426201538)"],
    "destabilizing_signal": ["<= 10, proved", "arbitrarily, proved", "to 18.", "unstable at 20."],
    "disconnected_domain": ["degree 5 (adjugate)", "exact arithmetic: True"],
    "hinfinity_stage": [
        "table: gain at most 0.8",
        "at least 2.",
        "<= 40, proved",
        "table: up to 1.",
    ],
    "lifting": ["r in [-1, 1], proved", "unstable at r"],
    "missed_by_a_grid": ["unstable grid points: 0", "unstable at rho = 0.313"],
    "robust_pid": ["Re s < -0.1), proved", "by up to 165%", "by up to 10%"],
    "stability_map": ["0.7875 mm", "6000], proved", "unstable at width = 0.7", "3875.1"],
    "two_carts": ["±57.7%", "again: True", "from 1.0475", "8.6 dB"],
    "two_mass_box": ["< 12), proved", "every corner passes: True", "fails at"],
    "vehicle_steering": ["m constant, proved", "degree 1,", "ratio > 0.3), proved"],
    "worst_case_norm": ["at least 17.69", "40 kg: 17.69", "at most 11.0"],
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("plot_*.py")), ids=lambda path: path.stem)
def test_gallery(script, capsys, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: None)
    runpy.run_path(str(script))
    output = capsys.readouterr().out
    for phrase in GALLERY[script.stem.removeprefix("plot_")]:
        assert phrase in output
    assert plt.get_fignums()
