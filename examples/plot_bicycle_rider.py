"""
A gain-scheduled rider
======================

A rider balances by steering, and the torque that it takes depends strongly on the speed. This
example designs the rider as a gain schedule :math:`u = -K(v) x`, proves it while the bicycle
accelerates, and simulates it with python-control.

The data are the benchmark of Meijaard, Papadopoulos, Ruina and Schwab (2007).
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_ppdq as ppdq

M = np.array([[80.81722, 2.31941332208709], [2.31941332208709, 0.29784188199686]])
C1 = np.array([[0, 33.86641391492494], [-0.85035641456978, 1.68540397397560]])
K0 = np.array([[-80.95, -2.59951685249872], [-2.59951685249872, -0.80329488458618]])
K2 = np.array([[0, 76.59734589573222], [0, 2.65431523794604]])

v = ppdq.parameter("v", (2, 10))  # m/s
states = ["lean", "steer", "lean_rate", "steer_rate"]
bike = ppdq.ParameterDependentStateSpace.from_second_order(
    M, v * C1, 9.81 * K0 + v**2 * K2, [[0], [1]], states=states, inputs="torque"
)

# %%
# With ``rate=1``, the proof covers every ride between 2 and 10 m/s that speeds up or brakes at
# no more than 1 m/s². The gains are large at 2 m/s, and small once the bicycle all but balances
# itself.

design = bike.state_feedback_polynomial(rate=1)
print(design.stability)
ax = design.plot()
ax.set(xlabel="Speed (m/s)", ylabel="Gain (N m per rad, or per rad/s)")
plt.show()

# %%
# Start at 2 m/s with a lean of 2° and accelerate at 0.8 m/s². Left alone, the bicycle would
# fall long before it reached the speeds at which it balances itself.


def speed(t):
    return 2 + 0.8 * t


timepts, start = np.linspace(0, 5, 501), np.radians([2, 0, 0, 0])
ridden = ct.forced_response(
    design.closed_loop_with_control().scheduled(speed), timepts, initial_state=start
)
alone = ct.forced_response(bike.scheduled(speed), timepts[:151], initial_state=start)

_, (lean, torque) = plt.subplots(2, sharex=True, layout="constrained")
lean.plot(ridden.time, np.degrees(ridden.states[0]), label="with the rider")
lean.plot(alone.time, np.degrees(alone.states[0]), "--", label="no rider")
lean.set(ylabel="Lean (degrees)", ylim=(-6, 6))
torque.plot(ridden.time, ridden.outputs[-1])
torque.set(xlabel="Time (s)", ylabel="Steering torque (N m)", xlim=(0, 5))
lean.legend()
plt.show()
