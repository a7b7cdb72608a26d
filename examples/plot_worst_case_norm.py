"""
The worst resonance of a machine with an absorber
=================================================

A machine of 100 kg on lightly damped mounts resonates at 10 Hz. A 5 kg absorber, tuned by Den
Hartog's rule, flattens that peak. But the machine also carries a load of up to 40 kg, which
detunes the absorber. How much can a force be amplified then?
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_ppdq as ppdq

load = ppdq.parameter("load", (0, 40))  # kg
mass, absorber, omega = 100, 5, 2 * np.pi * 10  # kg, kg, rad/s
k, c = mass * omega**2, 2 * 0.01 * mass * omega  # The mounts have 1% damping.


def machine(tuned_for):
    """Return the deflection over its static value, with the absorber tuned for a given load."""
    ratio = absorber / (mass + tuned_for)
    frequency = np.sqrt(k / (mass + tuned_for)) / (1 + ratio)
    ka = absorber * frequency**2
    ca = 2 * absorber * frequency * np.sqrt(3 * ratio / (8 * (1 + ratio)))
    M = np.diag([mass + load, absorber])
    C = [[c + ca, -ca], [-ca, ca]]
    K = [[k + ka, -ka], [-ka, ka]]
    return ppdq.ParameterDependentStateSpace.from_second_order(M, C, K, [[k], [0]])[0, 0]


# %%
# The lower bound is attained, so python-control can confirm it. The upper bound is proved for
# every load.

empty = machine(tuned_for=0)
bounds = empty.worst_case_norm()
print(bounds)
print(f"python-control at {bounds.rho:g} kg: {ct.norm(empty.at(bounds.rho), p='inf'):.4f}")

# %%
# The two equal peaks of the empty machine become one, three times as high, under the full load.

_, (gains, norms) = plt.subplots(1, 2, figsize=(8, 3.5), sharey=True, layout="constrained")
hertz = np.linspace(6, 13, 400)
for kg in (0, 20, 40):
    gains.plot(hertz, abs(empty.at(kg)(2j * np.pi * hertz)), label=f"load of {kg} kg")
gains.set(xlabel="Frequency (Hz)", ylabel="Amplification")
gains.legend()
bounds.plot(ax=norms)
norms.set(xlabel="Load (kg)", ylabel="Peak amplification")
plt.show()

# %%
# An absorber that is tuned for half the load lowers the worst peak from 17.7 to 11.0.

print(machine(tuned_for=20).worst_case_norm())
