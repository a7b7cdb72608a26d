"""
A stable set in two pieces
==========================

A margin measured outward from a nominal value finds only the stable interval around that value.
This system has a second one, on the far side of an unstable gap.

The data are Example 2.3 of Zhang, Tsiotras and Iwasaki, who also give the closed-form Lyapunov
matrix used here.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_ppdq as ppdq

A0 = [[0.7493, -2.4358, -1.6503], [-2.0590, -3.3003, -1.4833], [-1.5019, 1.2149, -4.8737]]
A1 = [[1.2149, 1.6640, -2.2091], [0.7542, -0.1501, 0.2109], [2.1990, 0.6493, -0.2214]]
rho = ppdq.parameter("rho", (-22, 6))
system = ppdq.pdss(np.array(A0) + rho * np.array(A1))

print(system.stability_domain())
ppdq.stability_plot(system)
plt.show()

# %%
# ``method="adjugate"`` writes :math:`P(\rho)` down from the adjugate of the Lyapunov operator,
# with no search. Its degree stays within the bound of the theory, and it is checked like any other
# certificate. Both curves fall toward the ends of each piece, where a pole nears the axis.

print("degree bound:", system.lyapunov_degree_bound())

_, axes = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
for ax, interval in zip(axes, [(-18.3, -1.3), (2.16, 3.79)], strict=True):
    certificate = system.lyapunov_certificate(interval, method="adjugate")
    print(certificate)
    print("  holds in exact arithmetic:", certificate.verify(exact=True))
    certificate.plot(ax=ax)
plt.show()
