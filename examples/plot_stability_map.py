r"""
A stability map: chatter on a lathe
===================================

A vibrating tool leaves waves on the workpiece, and cuts into them one revolution later. With the
width of cut :math:`b` and the time :math:`\tau` of a revolution, the tool's deflection obeys

.. math:: m \ddot x + c \dot x + k x = K_f \, b \, \bigl(x(t - \tau) - x(t)\bigr) .

Which spindle speeds allow a wide cut without chatter? The numbers are illustrative.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_ppdq as ppdq

speed = ppdq.parameter("speed", (1300, 6000))  # rpm
width = ppdq.parameter("width", (0, 4))  # mm, the width of the chip

omega, zeta = 2 * np.pi * 60, 0.05  # The tool's mode: rad/s, damping ratio.
stiffness, cutting = 15e3, 2e3  # N/mm, N/mm²

tool = ct.tf([omega**2 / stiffness], [1, 2 * zeta * omega, omega**2])
delay = ppdq.pade(60 / speed, 10)
lathe = ct.feedback(cutting * width * tool * (1 - delay), 1)

# %%
# These are the machinist's stability lobes. Every point of the green area is proved, for the Padé
# model of the delay.

ax = ppdq.stability_map_plot(lathe, along="speed")
ax.set(xlabel="Spindle speed (rpm)", ylabel="Width of cut (mm)")

limit = 2 * zeta * (1 + zeta) * stiffness / cutting
ax.axhline(limit, color="black", linestyle="--", linewidth=0.8)
plt.show()

# %%
# The dashed line is the textbook's limit for the true delay, :math:`2 \zeta (1 + \zeta) k / K_f`.
# Below it, every speed is safe.

print(f"limit: {limit:.4f} mm")
print(lathe.robust_stability({"width": (0, 0.78)}))
print(lathe.robust_stability({"width": (0, 0.79)}))

# %%
# A cut of 2 mm needs a speed between two lobes. The widest gap lies about 3600 rpm, at which the
# tool vibrates once in a revolution.

print(lathe.at(width=2).stability_domain((1300, 6000)))
