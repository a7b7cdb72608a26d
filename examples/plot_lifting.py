r"""
From polynomial to affine dependence
====================================

Many tools accept only :math:`A_0 + r A_1`. Lifting brings a polynomial model into that form, at the
price of more states, and keeps the answer to the stability question.

The method and the data are from Tsiotras and Bliman, "An exact stability analysis test for
single-parameter polynomially-dependent linear systems". The poles are :math:`\rho^2 - 1` and
:math:`-(1 + \rho)^4`, so the system is stable exactly for :math:`-1 < \rho < 1`.
"""

import matplotlib.pyplot as plt

import control_ppdq as ppdq

rho = ppdq.parameter("rho", (-2, 2))
first, second = rho**2 - 1, -((1 + rho) ** 4)
quartic = ppdq.pdss(
    [[2 * second - first, first - second], [2 * (second - first), 2 * first - second]]
)
print(quartic.stability_domain())

# %%
# Each step halves the degree and doubles the states: two states of degree four become eight of
# degree one. The lift of a stable range is stable.

print(quartic.lift_to_affine((-0.5, 0.5)).system.robust_stability())

# %%
# The lift of a range that reaches too far is not. Each :math:`r` stands for up to four values
# of :math:`\rho`, and the lifted system has the poles of them all, so a witness can be traced back.

lift = quartic.lift_to_affine((-0.5, 1.2))
result = lift.system.robust_stability()
print(result)
for value in lift.parameters(result.witness.rho):
    pole = quartic.at(value).poles().real.max()
    print(f"  rho = {value:7.4f}: largest real part {pole:7.4f}")

_, (original, lifted) = plt.subplots(1, 2, figsize=(8, 3.5), sharey=True, layout="constrained")
ppdq.stability_plot(quartic, lift.interval, ax=original)
ppdq.stability_plot(lift.system, ax=lifted)
original.set(title="Quartic, 2 states")
lifted.set(title=f"Affine, {lift.system.nstates} states", ylabel="")
plt.show()
