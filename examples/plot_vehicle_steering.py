"""
Lane keeping from a model that is not polynomial
================================================

Tyre forces in the single-track model of a car scale with ``1/v``. With a named parameter in
place of the speed, the design and its proof are about that very formula.

The numbers are illustrative, for a mid-size car. The states are the offset from the centre of a
straight lane, the heading error, the lateral velocity and the yaw rate.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_ppdq as ppdq

mass, inertia = 1500, 2600  # kg, kg m²
a, b = 1.2, 1.5  # m, from the centre of mass to each axle
front, rear = 80e3, 90e3  # N/rad, the cornering stiffness of each axle


def single_track(v):
    moment = b * rear - a * front
    A = [
        [0, v, 1, 0],
        [0, 0, 0, 1],
        [0, 0, -(front + rear) / (mass * v), moment / (mass * v) - v],
        [0, 0, moment / (inertia * v), -(a**2 * front + b**2 * rear) / (inertia * v)],
    ]
    B = [[0], [0], [front / mass], [a * front / inertia]]
    states = ["offset", "heading", "lateral_velocity", "yaw_rate"]
    return ppdq.pdss(A, B, np.eye(4), 0, states=states, inputs="steering")


car = single_track(ppdq.parameter("v", (10, 40)))

# %%
# The weights trade 1 m of offset against about 2° of steering.

design = car.state_feedback_polynomial(Q=[1, 10, 0, 0], R=800)
print(design.stability)
design.plot()
plt.show()

# %%
# From an offset of 1 m, the car returns to the centre with little overshoot at each of three
# speeds, and never steers by much more than 2°.

timepts = np.linspace(0, 6, 301)
loop = design.closed_loop_with_control()
_, (offset, steering) = plt.subplots(2, sharex=True, layout="constrained")
for speed in (10, 20, 40):
    response = ct.initial_response(loop.at(speed), timepts, [1, 0, 0, 0])
    offset.plot(timepts, response.outputs[0], label=f"{speed} m/s")
    steering.plot(timepts, np.degrees(response.outputs[-1]))
offset.set(ylabel="Offset (m)")
offset.legend()
steering.set(xlabel="Time (s)", ylabel="Steering (degrees)", xlim=(0, 6))
plt.show()
