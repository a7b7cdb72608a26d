"""
Six uncertain parameters, and why the corners are not enough
============================================================

Two masses are joined by a spring, and each is tied to the ground by a spring and a damper. All
six values are uncertain. Do the poles stay in the disk of radius :math:`r` centred at :math:`-r`,
which keeps them damped and not too fast?

The data are from Ackermann (1993), as given in Section 4 of Henrion et al. (2003).
"""

from itertools import product

import matplotlib.pyplot as plt
import numpy as np

import control_ppdq as ppdq

bounds = {"m1": (1, 3), "d1": (0.5, 2), "c1": (1, 2), "m2": (2, 5), "d2": (0.5, 2), "c2": (2, 4)}
m1, d1, c1, m2, d2, c2 = (ppdq.parameter(name, span) for name, span in bounds.items())
masses = ppdq.ParameterDependentStateSpace.from_second_order(
    np.diag([m1, m2]), np.diag([d1, d2]), [[c1 + 1, -1], [-1, c2 + 1]]
)
print(masses.robust_stability(region=ppdq.disk(-12, 12)))

# %%
# A radius of 10.7 still holds the poles of all 64 corners of the box. It fails inside the box,
# where the two masses are nearly equal.

radius = 10.7
region = ppdq.disk(-radius, radius)
points = [dict(zip(bounds, corner, strict=True)) for corner in product(*bounds.values())]
corners = np.concatenate([masses.at(point).poles() for point in points])
print("every corner passes:", corners in region)

witness = masses.robust_stability(region=region).witness
print("fails at", {name: round(value, 3) for name, value in witness.rho.items()})

# %%
# The pole leaves the disk by too little to see on the left. On the right, ``m1`` runs over its
# range while the other five values stay at the witness: both ends pass, and the middle does not.

_, (plane, cut) = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
pole = witness.pole
plane.add_patch(plt.Circle((-radius, 0), radius, color="tab:green", alpha=0.15))
plane.plot(corners.real, corners.imag, ".", markersize=4, label="corners")
plane.plot([pole.real] * 2, [pole.imag, -pole.imag], "x", color="tab:red", label="witness")
plane.set(xlim=(-1.1, 0.1), ylim=(-2.2, 2.2), xlabel="Real (1/s)", ylabel="Imaginary (rad/s)")
plane.legend(loc="center", ncols=2)

others = {name: value for name, value in witness.rho.items() if name != "m1"}
ppdq.stability_plot(masses.at(others), region=region, ax=cut)
cut.set(xlabel="Mass m1 (kg)", ylabel="Worst pole beyond the disk (1/s)")
cut.legend(loc="lower right")
plt.show()
