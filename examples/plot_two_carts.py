"""
The robustness margin of two carts
==================================

A force pushes one cart, which pulls another by a spring. A triple lead compensator controls the
position of the second. Both masses and the stiffness are known to within 20%. How much more
uncertainty would the loop tolerate?

The numbers are those of MathWorks' example for ``robstab``, which gives a margin from 2.8826 to
2.8864.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_ppdq as ppdq

m1, m2, k = (ppdq.parameter(name, (0.8, 1.2)) for name in ("m1", "m2", "k"))
carts = ppdq.pdtf([k], [m1 * m2, 0, k * (m1 + m2), 0, 0])
lead = ct.ss(ct.tf([1, 1], [0.001, 1]))
loop = 100 * carts * lead * lead * lead
closed = ct.feedback(loop, 1)
print(closed.robust_stability())

# %%
# The margin is the factor by which all three ranges can grow together. Its lower bound is proved,
# and its upper bound has a witness: light carts on a stiff spring.

margin = closed.stability_margin()
print(margin)
print(f"stable within ±{20 * margin.lower:.1f}%; proof checked again: {margin.verify()}")

# %%
# Within the 20%, the closed loop hardly resonates, and the gain and phase margins are sound.

peak = closed.worst_case_norm()
print(f"peak gain from {peak.lower:.4f} to {peak.upper:.4f}")
disk = loop.worst_case_disk_margin()
print(f"at least {disk.gain_margin:.1f} dB and {disk.phase_margin:.1f} degrees")

# %%
# Move from the nominal model toward the witness. At a factor of 1, the edge of the given ranges,
# the step response overshoots by 10%. At the margin it rings for ever.


def toward_witness(factor):
    share = factor / margin.upper
    return closed.at({name: 1 + share * (value - 1) for name, value in margin.witness.rho.items()})


_, (steps, damping) = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
timepts = np.linspace(0, 0.1, 1001)
for factor in (0, 1, margin.upper):
    response = ct.step_response(toward_witness(factor), timepts)
    steps.plot(1000 * timepts, response.outputs, label=f"factor {factor:.3g}")
steps.set(xlabel="Time (ms)", ylabel="Position of the second cart (m)")
steps.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, columnspacing=1)

factors = np.linspace(0, 3.2, 65)
ratios = [ct.damp(toward_witness(factor), doprint=False)[1].min() for factor in factors]
damping.axvspan(0, margin.lower, color="tab:green", alpha=0.15, linewidth=0, label="proved stable")
damping.plot(factors, ratios)
damping.plot(margin.upper, 0, "o", color="tab:red", label="witness")
damping.axhline(0, color="black", linewidth=0.8)
damping.set(xlabel="Factor on the ±20%", ylabel="Least damping ratio", xlim=(0, 3.2))
damping.legend()
plt.show()
