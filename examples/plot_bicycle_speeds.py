r"""
The speeds at which a bicycle balances itself
=============================================

A riderless bicycle stays upright in a narrow band of speeds. Too slow, and it weaves from side
to side with growing amplitude; too fast, and it leans over gradually. Where is the band?

The data are the benchmark of Meijaard, Papadopoulos, Ruina and Schwab (2007). The lean and
steer angles :math:`q` at the speed :math:`v`, in m/s, obey

.. math:: M \ddot q + v C_1 \dot q + (g K_0 + v^2 K_2) q = 0 .
"""

import matplotlib.pyplot as plt
import numpy as np

import control_ppdq as ppdq

M = np.array([[80.81722, 2.31941332208709], [2.31941332208709, 0.29784188199686]])
C1 = np.array([[0, 33.86641391492494], [-0.85035641456978, 1.68540397397560]])
K0 = np.array([[-80.95, -2.59951685249872], [-2.59951685249872, -0.80329488458618]])
K2 = np.array([[0, 76.59734589573222], [0, 2.65431523794604]])

v = ppdq.parameter("v", (2, 10))
bike = ppdq.ParameterDependentStateSpace.from_second_order(M, v * C1, 9.81 * K0 + v**2 * K2)

# %%
# A range inside the band gets a proof. A range that leaves it gets a speed at which the
# bicycle falls, with the pole to blame.

print(bike.robust_stability((4.5, 6)))
print(bike.robust_stability((2, 10)))

# %%
# The stability domain is the whole band. The published ends are 4.29238253634111 and
# 6.02426201538837 m/s.

print(bike.stability_domain())

_, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
ppdq.stability_plot(bike, (3.5, 8), ax=ax)
ax.set(xlabel="Speed v (m/s)", ylabel="Largest real part of a pole (1/s)")
plt.show()

# %%
# The poles tell the two ends apart. At the lower one a complex pair, the weave, enters the left
# half-plane. At the upper one a real pole, the capsize, leaves it. A fourth pole lies far to
# the left of this view.

ax = ppdq.pole_locus_plot(bike)
ax.annotate("weave", (0.6, 4))
ax.annotate("capsize", (0.4, -0.3))
ax.set(xlabel="Real (1/s)", ylabel="Imaginary (rad/s)", xlim=(-5, 3))
plt.show()
