"""
Lane keeping over speed and mass
================================

A car must hold its lane from 10 to 40 m/s, empty or loaded. The speed is measured and the mass is
not. Tyre forces in the single-track model scale with :math:`1/v`, and the design and its proof are
about that very formula.

The numbers are illustrative, for a mid-size car. The states are the offset from the centre of a
straight lane, the heading error, the lateral velocity and the yaw rate.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_ppdq as ppdq

v = ppdq.parameter("v", (10, 40))  # m/s
m = ppdq.parameter("m", (1200, 1800))  # kg
inertia = 1.7 * m  # kg m²
a, b = 1.2, 1.5  # m, from the centre of mass to each axle
front, rear = 80e3, 90e3  # N/rad, the cornering stiffness of each axle

moment = b * rear - a * front
A = [
    [0, v, 1, 0],
    [0, 0, 0, 1],
    [0, 0, -(front + rear) / (m * v), moment / (m * v) - v],
    [0, 0, moment / (inertia * v), -(a**2 * front + b**2 * rear) / (inertia * v)],
]
B = [[0], [0], [front / m], [a * front / inertia]]
states = ["offset", "heading", "lateral_velocity", "yaw_rate"]
car = ppdq.pdss(A, B, states=states, inputs="steering")

# %%
# One fixed gain
# --------------
# The weights trade 1 m of offset against about 2° of steering. LQR for the empty car at 10 m/s
# is stable everywhere. But ask for a damping ratio of 0.3, and it fails from 27 m/s when loaded.

Q, R = np.diag([1, 10, 0, 0]), 800
fixed, _, _ = ct.lqr(car.at(v=10, m=1200), Q, R)
fixed_loop = ct.feedback(car, fixed)
print(fixed_loop.robust_stability())
damped = ppdq.sector(0.3)
ax = ppdq.stability_map_plot(fixed_loop, region=damped, along="v")
ax.set(xlabel="Speed (m/s)", ylabel="Mass (kg)")
plt.show()

# %%
# A gain scheduled on speed
# -------------------------
# The proof covers every mass, while the car speeds up or brakes at up to 5 m/s². Gains that
# are linear in the speed suffice, and at every constant speed they give the damping.

design = car.state_feedback_polynomial(Q=Q, R=R, schedule_on=["v"], rate={"v": 5})
print(design.stability)
print(f"degree {design.degree}, at {design.cost_ratio:.2f} times the cost of LQR")
print(design.closed_loop.robust_stability(region=damped))
ax = design.plot()
ax.set(xlabel="Speed (m/s)", ylabel="Gain (rad per SI unit of the state)")
plt.show()

# %%
# From an offset of 1 m, the fixed gain swings the loaded car 0.65 m to the other side at 40 m/s.
# The schedule overshoots by 0.1 m at most.

timepts = np.linspace(0, 6, 301)
_, axes = plt.subplots(1, 2, figsize=(8, 3.5), sharey=True, layout="constrained")
for ax, loop in zip(axes, (fixed_loop, design.closed_loop), strict=True):
    for speed, color in ((10, "tab:blue"), (40, "tab:orange")):
        for mass, style in ((1200, "-"), (1800, "--")):
            response = ct.initial_response(loop.at(v=speed, m=mass), timepts, [1, 0, 0, 0])
            label = f"{speed} m/s, {mass} kg"
            ax.plot(timepts, response.states[0], style, color=color, label=label)
axes[0].set(title="Fixed gain", xlabel="Time (s)", ylabel="Offset (m)", xlim=(0, 6))
axes[1].set(title="Scheduled gain", xlabel="Time (s)", xlim=(0, 6))
axes[1].legend()
plt.show()
