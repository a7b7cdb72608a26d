"""The map of stability in two parameters, against a boundary that is known exactly."""

import matplotlib.pyplot as plt
import numpy as np
import published
import pytest

import control_ppdq as ppdq


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def island(radius):
    q1, q2 = ppdq.parameter("q1", (0.3, 2.5)), ppdq.parameter("q2", (0, 1.7))
    return ppdq.pdss(*published.unstable_island(q1, q2, radius))


def drawn(ax):
    """Return the lower and upper corners of the proved cells, and the confirmed points."""
    (cells,) = (c for c in ax.collections if c.get_label() == "stable (proved)")
    corners = np.array([path.get_extents().get_points() for path in cells.get_paths()])
    return corners[:, 0], corners[:, 1], ax.lines[0].get_xydata()


@pytest.mark.parametrize("radius", [0.1, 1e-4])
def test_no_proved_cell_meets_the_island_even_if_no_sample_does(ax, radius):
    assert ppdq.stability_map_plot(island(radius), ax=ax, time_limit=np.inf) is ax
    low, high, points = drawn(ax)
    assert np.linalg.norm(np.clip(1, low, high) - 1, axis=1).min() > radius
    assert (high - low).prod(axis=1).sum() > 0.99 * (2.2 * 1.7 - np.pi * radius**2)
    assert len(points)
    assert np.linalg.norm(points - 1, axis=1).max() <= radius * (1 + 1e-6)
    legend = " ".join(text.get_text() for text in ax.get_legend().get_texts())
    assert all(word in legend for word in ("proved", "confirmed", "sampled", "undecided"))


def test_interval_and_region(ax):
    a, b = ppdq.parameter("a"), ppdq.parameter("b", (0, 0.1))
    sys = ppdq.pdss([[a + b]], dt=1)
    ppdq.stability_map_plot(sys, {"a": (0, 1)}, region=ppdq.disk(0, 0.5), ax=ax, time_limit=np.inf)
    _, high, points = drawn(ax)
    assert (ax.get_xlabel(), ax.get_xlim(), ax.get_ylim()) == ("a", (0, 1), (0, 0.1))
    assert 0.49 < high.sum(axis=1).max() < 0.5 <= points.sum(axis=1).min() + 1e-12
    assert ax.get_legend().get_title().get_text() == "stable: |z| < 0.5"


def test_along_chooses_the_horizontal_axis(ax):
    sys = ppdq.pdss([[ppdq.parameter("a", (0, 1)) + ppdq.parameter("b", (0, 0.1)) - 0.5]])
    ppdq.stability_map_plot(sys, along="b", ax=ax, time_limit=np.inf)
    _, high, points = drawn(ax)
    assert (ax.get_xlabel(), ax.get_xlim(), ax.get_ylim()) == ("b", (0, 0.1), (0, 1))
    assert high[:, 0].max() == points[:, 0].max() == 0.1
    sampled = ax.collections[0].get_array()
    assert sampled[-1].all()
    assert not sampled[0].any()
    with pytest.raises(ValueError, match="along"):
        ppdq.stability_map_plot(sys, along="c")


def test_points_cover_the_map_when_time_runs_out(ax, monkeypatch):
    monkeypatch.setattr(
        "control_ppdq.analysis.stability._map.in_time", lambda nodes: list(nodes)[:9]
    )
    sys = ppdq.pdss([[ppdq.parameter("a", (1, 3)) + ppdq.parameter("b", (1, 3))]])
    ppdq.stability_map_plot(sys, ax=ax, time_limit=np.inf)
    points = sorted(ax.lines[0].get_xydata().tolist())
    assert points == [[a, b] for a in (1, 2, 3) for b in (1, 2, 3)]


def test_other_counts_of_parameters_are_refused():
    with pytest.raises(ValueError, match="two parameters"):
        ppdq.stability_map_plot(island(0).at(q1=1))
    with pytest.raises(ValueError, match="single value"):
        ppdq.stability_map_plot(island(0), {"q1": (1, 1)})
    with pytest.raises(ValueError, match="one parameter"):
        ppdq.stability_plot(island(0))
