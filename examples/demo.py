"""Prove a riderless bicycle stable on one speed range, and refute it on another.

The data are the benchmark of Meijaard, Papadopoulos, Ruina and Schwab (2007):
M q'' + v C1 q' + (g K0 + v² K2) q = 0, with q the lean and steer angles and v the speed in m/s.
"""

import numpy as np

import control_ppdq as ppdq

M = np.array([[80.81722, 2.31941332208709], [2.31941332208709, 0.29784188199686]])
C1 = np.array([[0, 33.86641391492494], [-0.85035641456978, 1.68540397397560]])
K0 = np.array([[-80.95, -2.59951685249872], [-2.59951685249872, -0.80329488458618]])
K2 = np.array([[0, 76.59734589573222], [0, 2.65431523794604]])

v = ppdq.parameter("v", (2, 10))
bike = ppdq.ParameterDependentStateSpace.from_second_order(M, v * C1, 9.81 * K0 + v**2 * K2)

print("Does the benchmark bicycle balance itself at every speed from 4.5 to 6 m/s?")
proof = bike.robust_stability((4.5, 6))
print(f"  {proof}")
print(f"  checked again in exact arithmetic: {proof.verify(exact=True)}")

print("\nAnd from 2 to 10 m/s?")
refutation = bike.robust_stability((2, 10))
print(f"  {refutation}")
witness = refutation.witness
poles = np.linalg.eigvals(bike.at(witness.rho).A)
print(f"  numpy.linalg.eigvals at v = {witness.rho:g}: largest real part {poles.real.max():.4g}")
print(f"  the witness is one of those poles: {np.isclose(poles, witness.pole).any()}")

print("\nAt which speeds, then?")
print(f"  {bike.stability_domain()}")
print("  published: 4.29238253634111 < v < 6.02426201538837")
