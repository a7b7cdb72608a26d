r"""
One PID controller for an uncertain, unstable plant
===================================================

The plant :math:`K / ((T s + 1)(s^2 + 2 \zeta s + 1))` has a negative :math:`T`, hence an unstable
pole, and each of its three parameters is known to within 10%. One PID controller must put every
closed-loop pole to the left of -0.1.

The design method is from Section 5 of Henrion et al. (2003), who take the plant from Jaulin and
Walter (1996).
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_ppdq as ppdq


def plant(zeta, T, K):
    return ct.tf([K], np.polymul([T, 1], [1, 2 * zeta, 1]))


bounds = {"zeta": (0.9, 1.1), "T": (-1.1, -0.9), "K": (0.9, 1.1)}
corners = ppdq.box_vertices(plant, bounds)

# %%
# The design takes the eight corners, and its proof covers every plant between them.

design = ppdq.robust_controller(corners, "pid", region=ppdq.half_plane(-0.1))
ki, kp, kd = design.Y.coefficients.ravel()
print(f"kp = {kp:.3f}, ki = {ki:.3f}, kd = {kd:.3f}")
print(design.stability)

# %%
# The controller is an ordinary transfer function. Try it on 50 plants drawn from the box.
#
# The design places poles, and says nothing of zeros. Acting on the error, this PID overshoots by up
# to 165%: it has a slow zero, and an unstable pole forces some overshoot on any such loop. Let the
# reference enter through the integral term alone (I-PD), and the same poles give 10%.

rng = np.random.default_rng(0)
timepts = np.linspace(0, 40, 401)
_, (plane, steps) = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
pid, ipd = [], []
for _ in range(50):
    values = {name: rng.uniform(*span) for name, span in bounds.items()}
    loop = ct.feedback(plant(**values) * design.controller)
    plane.plot(loop.poles().real, loop.poles().imag, ".", color="tab:blue", alpha=0.4)
    pid.append(ct.step_response(loop, timepts).outputs)
    ipd.append(ct.step_response(loop * ct.tf([ki], [kd, kp, ki]), timepts).outputs)

for name, outputs, color in (("PID", pid, "tab:orange"), ("I-PD", ipd, "tab:blue")):
    print(f"{name} overshoots by up to {np.max(outputs) - 1:.0%}")
    steps.fill_between(timepts, np.min(outputs, 0), np.max(outputs, 0), color=color, label=name)
plane.axvline(-0.1, color="tab:red", linestyle="--")
plane.set(title="Closed-loop poles", xlabel="Real (1/s)", ylabel="Imaginary (rad/s)")
steps.set(title="Range of the step responses", xlabel="Time (s)", ylabel="Output", xlim=(0, 40))
steps.legend()
plt.show()
