r"""
A scheduled H∞ controller for a nonlinear stage
===============================================

A voice coil moves a stage on flexures, which stiffen as they bend:

.. math:: m \ddot x + c \dot x + (k + k_3 x^2) \, x = u .

Over the travel of ±2 mm the factor in brackets grows ninefold. This study designs a weighted
:math:`H_\infty` controller that is scheduled on the position, turns it into a table, and simulates
that table on the nonlinear plant. The numbers are illustrative.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_ppdq as ppdq

m, c, k, k3 = 1e-3, 0.02, 1, 2  # 1 kg, in units of N, mm and s

# %%
# With the position as a parameter, the nonlinear equation is a linear one, with nothing neglected
# (a quasi-LPV model). So a proof with a ``rate`` holds for the real stage, for as long as its
# position and speed stay within the range and the rate.

x = ppdq.parameter("x", (-2, 2))  # mm
top_speed = 40  # mm/s
stage = ppdq.pdss([[0, 1], [-(k + k3 * x**2) / m, -c / m]], [[0], [1 / m]], [[1, 0]])

# %%
# Design
# ------
# The weight on the error asks for a bandwidth of 30 rad/s, a static error of 1% and a peak of 2.
# The weight on the force rolls the controller off. A gain below 1 meets both. The schedule does
# at every position, and a fixed controller, designed for the moving stage, has a gain near 2.

error_weight = ct.tf([0.5, 30], [1, 0.3])
force_weight = ct.tf([0.5, 25], [1, 1000])
plant = ppdq.augw(stage, error_weight, force_weight)

design = plant.hinfsyn(1, 1, backoff=1.1)
fixed = plant.hinfsyn(1, 1, rate=top_speed, backoff=1.1, schedule_on=[])
print(design.stability)
print(f"scheduled: gain at most {design.gain.upper:.2f}")
print(f"fixed: gain at least {fixed.gain.lower:.2f}")

omega = np.geomspace(1, 1000, 400)
_, axes = plt.subplots(1, 2, figsize=(8, 3.5), sharey=True, layout="constrained")
for ax, result, title in zip(axes, (fixed, design), ("Fixed", "Scheduled"), strict=True):
    for position in (0, 1, 2):
        sensitivity = ct.feedback(1, (stage * result.controller).at(position))
        ax.loglog(omega, abs(sensitivity(1j * omega)), label=f"x = {position} mm")
    ax.loglog(omega, 1 / abs(error_weight(1j * omega)), "k--", linewidth=1, label="goal")
    ax.set(title=title, xlabel="Frequency (rad/s)", xlim=(1, 1000))
axes[0].set(ylabel="Sensitivity of the frozen loop")
axes[1].legend(loc="lower right")
plt.show()

# %%
# Make a table
# ------------
# The drive will interpolate the controller's four matrices between points. That is another
# controller, so ``tabulate`` proves its stability and its gain anew.

table = design.tabulate(17)
print(f"table: gain at most {table.gain.upper:.2f}")
print({name: values.shape for name, values in table.values.items()})

# %%
# Those gains are for a frozen position, but the position is the very thing that moves. So prove
# the table's loop in motion. (``rate`` in ``hinfsyn`` would bound the gain in motion too, and take
# longer.)

print(ct.feedback(stage * table.controller, 1).robust_stability(rate=top_speed))

# %%
# Simulate
# --------
# ``scheduled()`` makes the parameter one more input of the controller, which ``ct.interconnect``
# wires to the position by its name.


def flexure(t, state, force, params):
    position, speed = state
    return [speed, (force[0] - c * speed - k * position - k3 * position**3) / m]


real = ct.nlsys(
    flexure, lambda t, state, u, params: state, states=2, inputs="u", outputs=["x", "v"]
)
error = ct.summing_junction(["r", "-x"], "e")
controllers = {
    "fixed": ct.ss(fixed.controller.at(0), inputs="e", outputs="u"),
    "table": table.controller.scheduled(inputs=["e", "x"], outputs="u"),
}

timepts = np.linspace(0, 2, 1001)
moves = [(0.1, 0), (0.11, 0.3), (0.5, 0.3), (0.6, 1.5), (1, 1.5), (1.01, 1.8), (1.4, 1.8), (1.5, 0)]
reference = np.interp(timepts, *np.transpose(moves))

_, (travel, force) = plt.subplots(2, figsize=(7, 5), sharex=True, layout="constrained")
travel.plot(timepts, reference, "k:", label="reference")
for (name, controller), color in zip(controllers.items(), ("tab:orange", "tab:blue"), strict=True):
    loop = ct.interconnect([real, controller, error], inputs="r", outputs=["x", "v", "u"])
    response = ct.input_output_response(
        loop, timepts, reference, solve_ivp_method="LSODA", solve_ivp_kwargs={"max_step": 0.01}
    )
    position, speed, effort = response.outputs
    print(f"{name}: up to {abs(position).max():.2f} mm and {abs(speed).max():.0f} mm/s")
    travel.plot(timepts, position, color=color, label=name)
    force.plot(timepts, effort, color=color)
travel.set(ylabel="Position (mm)")
travel.legend(loc="upper left")
force.set(xlabel="Time (s)", ylabel="Force (N)", xlim=(0, 2))
plt.show()

# %%
# The table settles alike over the whole travel, where the fixed controller rings at the centre and
# creeps far out. The run stays within 2 mm and 40 mm/s, so the proof of stability covers it.
