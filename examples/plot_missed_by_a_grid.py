r"""
An instability that a grid misses
=================================

Eigenvalues on a grid say nothing about the values in between. This synthetic model has 20
densely coupled states and one pole at :math:`10^{-10} - (\rho - 0.3137)^2`, so it is unstable on
a window only 0.00002 wide.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_ppdq as ppdq

n, center = 20, 0.3137
rho = ppdq.parameter("rho", (-1, 1))
rng = np.random.default_rng(0)
A0, A1 = rng.standard_normal((2, n - 1, n - 1)) / np.sqrt(n)
others, zeros = A0 + rho * A1 - 2.5 * np.eye(n - 1), np.zeros((1, n - 1))
modes = np.block([[1e-10 - (rho - center) ** 2, zeros], [zeros.T, others]])
rotation = np.linalg.qr(rng.standard_normal((n, n))).Q
system = ppdq.pdss(rotation @ modes @ rotation.T)


def largest_real_part(value):
    return system.at(value).poles().real.max()


# %%
# A thousand samples all look stable.

grid = np.linspace(-1, 1, 1000)
worst = np.array([largest_real_part(value) for value in grid])
print("unstable grid points:", np.count_nonzero(worst >= 0))

# %%
# No proof can cover the window, so the search for one closes in on it. The witness takes one
# line to confirm.

result = system.robust_stability()
print(result)
witness = result.witness
print("largest real part there:", largest_real_part(witness.rho))

offsets = np.linspace(-2e-5, 2e-5, 101)
near = [largest_real_part(center + offset) for offset in offsets]

_, (whole, close) = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
whole.plot(grid, worst, ".", markersize=2)
whole.set(title="1000 stable points", xlabel=r"$\rho$", ylabel="Largest real part of a pole")
close.plot(offsets, near)
close.plot(witness.rho - center, witness.pole.real, "o", color="tab:red", label="witness")
close.set(title="Between two of them", xlabel=rf"$\rho - {center}$")
close.legend(loc="lower center")
for ax in (whole, close):
    ax.axhline(0, color="black", linewidth=0.8)
plt.show()
