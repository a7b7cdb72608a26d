r"""
The signal that destabilizes a stable spring
============================================

A damped mass on a spring, :math:`\ddot x + \dot x + (2 + k) x = 0`, is stable for every constant
:math:`k` from 0 to 10 N/m. Yet a stiffness that varies in step with the motion pumps energy in, as
a child does on a swing. How fast may it change? The model is from Zelentsovsky (1994).
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_ppdq as ppdq

k = ppdq.parameter("k", (0, 10))
spring = ppdq.pdss([[0, 1], [-2 - k, -1]], states=["position", "velocity"])

# %%
# Each verdict names what it assumes of :math:`k`. The first says nothing about a varying stiffness.
# The second allows slow changes, and the third allows any change within a smaller range.

print(spring.robust_stability())
print(spring.robust_stability(rate=10))
print(spring.robust_stability((0, 3.8), rate=np.inf))

# %%
# On the full range, stability ends at a rate between 18 and 21 N/m per second. The lower bound
# has a proof, and the upper bound has a signal.

margin = spring.rate_margin()
print(f"proved up to {margin.lower:.1f}, unstable at {margin.upper:.1f}")

# %%
# Allow a rate of 40, and the verdict comes with one period of a signal under which the state grows.

witness = spring.robust_stability(rate=40).witness
times, values = witness.trajectory
period = times[-1]
print(f"period {period:.2f} s, growth per period {np.exp(witness.pole.real * period):.2f}")

# %%
# python-control's simulation confirms it. The spring is stiff while it pulls the mass back to the
# centre, and soft while the mass swings out. Yet the frozen poles never leave the line
# :math:`\operatorname{Re} s = -0.5`. The same signal at a quarter of the speed is within the proved
# rate, and the motion dies out.

timepts = np.linspace(0, 20, 2001)
_, axes = plt.subplots(2, 2, figsize=(8, 4.5), sharex=True, sharey="row", layout="constrained")
for (top, bottom), slower in zip(axes.T, (1, 4), strict=True):
    stiffness = np.interp(timepts / slower % period, times, values)
    shaken = spring.scheduled((timepts, stiffness), dt=0.01)
    response = ct.forced_response(shaken, timepts, initial_state=[0.01, 0])
    top.plot(timepts, stiffness, color="tab:orange")
    top.set(title=f"Rate of {40 / slower:g} N/m per second")
    bottom.plot(timepts, 100 * response.states[0])
    bottom.set(xlabel="Time (s)", xlim=(0, 20), xticks=range(0, 21, 5))
axes[0, 0].set(ylabel="Stiffness k (N/m)")
axes[1, 0].set(ylabel="Position (cm)")
plt.show()
