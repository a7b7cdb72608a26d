"""Loops with unmodelled dynamics, delays and many parameters, and their known answers.

A function of `s` is written as on paper. On a complex `s` and numbers it is its own oracle; on the
variable ``pdtf("s")``, parameters and blocks it is a model to prove. The answers were computed by
direct search and ``slycot.ab13md``, with parameters and blocks of norm 1 scaled together.
"""

import control as ct
import numpy as np

import control_ppdq as ppdq


def first_order_weight(s, low, crossover, high):
    """Return the weight that goes from the gain `low` to `high`, and has 1 at `crossover`."""
    corner = crossover * np.sqrt((high**2 - 1) / (1 - low**2))
    return (high * s + low * corner) / (s + corner)


def _state_space(derivatives, outputs):
    """Split rows over the states and then the inputs into A, B, C and D."""
    n, upper, lower = len(derivatives), np.array(derivatives), np.array(outputs)
    return upper[:, :n], upper[:, n:], lower[:, :n], lower[:, n:]


# The example of MathWorks' robstab and robgain pages, for k in [6, 14]

PID_RESONANCE_MARGIN = 1.59926
# The margin for a gain of 1.5.
PID_RESONANCE_PERFORMANCE_MARGIN = 0.78346


def pid_resonance(s, k, delta):
    """Return the sensitivity of a resonant plant under a PID."""
    controller = 2.3 + 3 / s + 0.38 * s / (0.001 * s + 1)
    return 1 / (1 + (1 + 0.5 * delta) * (18 / (s**2 + 1.8 * s + k)) * controller)


# The example of MathWorks' wcgain page

ADDITIVE_INTEGRATOR_GAIN = 5.10423


def additive_integrator(s, delta):
    """Return the sensitivity of an integrator with an additive error."""
    return 1 / (1 + (0.4 * delta + 1 / s) * (2 / (0.02 * s + 1)))


# Skogestad's distillation column under its inverse-based controller

COLUMN_GAIN = np.array([[87.8, -86.4], [108.2, -109.6]])
COLUMN_MARGIN = 1.90058
# With one full block.
COLUMN_WORST_GAIN = 45.07409


def column(delta):
    """Return the weighted sensitivity, for a 2 by 2 system `delta` at the plant's input."""

    def on_both(num, den):
        return ppdq.pdss(ct.append(*[ct.ss(ct.tf(num, den))] * 2))

    plant = on_both(1, [75, 1]) * COLUMN_GAIN * (np.eye(2) + delta * on_both([1, 0.2], [0.5, 1]))
    controller = on_both([52.5, 0.7], [1, 1e-5]) * np.linalg.inv(COLUMN_GAIN)
    sensitivity = ppdq.pdss([], D=np.eye(2)).feedback(plant * controller)
    return on_both([5, 0.5], [10, 1e-5]) * sensitivity


# The lateral motion of a transport aircraft, with each derivative within 10%

AERODYNAMICS = {
    "Yb": -0.082, "Yp": 0.010827, "Yr": 0.060268, "Ydp": 0.002, "Ydr": 0.0118,
    "Lb": -0.84, "Lp": -0.76, "Lr": 0.74, "Ldp": 0.095, "Ldr": 0.06,
    "Nb": 0.092, "Np": -0.23, "Nr": -0.114, "Ndr": -0.151,
}  # fmt: skip
AIRCRAFT_GAIN = np.array(
    [[-629.8858, 11.5254, 3.3110, 9.4278], [285.9496, 0.3693, -2.6301, -0.5489]]
)
AIRCRAFT_MARGIN = 5.42812
AIRCRAFT_MARGIN_WITH_BLOCKS = 2.11587


def within(name, value, share):
    return ppdq.parameter(name, sorted([value * (1 - share), value * (1 + share)]))


def aircraft(**derivative):
    """Return A, B, C and D from aileron and rudder to four sensors."""
    slip, roll, yaw, bank, aileron, rudder = np.eye(6)
    signals = {"b": slip, "p": roll, "r": yaw, "dp": aileron, "dr": rudder}
    Y, L, N = (
        sum(value * signals[name[1:]] for name, value in derivative.items() if name[0] == axis)
        for axis in "YLN"
    )
    gravity, attack = 0.146418, np.deg2rad(8)
    turning = np.sin(attack) * roll - np.cos(attack) * yaw + gravity * bank
    load = -np.pi / 180 / gravity * Y
    return _state_space([Y + turning, L, N, roll + 0.14 * yaw], [load, roll, yaw, bank])


def aircraft_loop(has_blocks=False):
    """Return the closed loop, with a weighted block on each input if it `has_blocks`."""
    aileron = ct.ss(ct.tf([-1.77, 399], [1, 48.2, 399]))
    rudder = ct.ss(ct.tf([2.6, -1185, 27350], [1, 77.7, 3331, 27350]))
    derivatives = {name: within(name, value, 0.1) for name, value in AERODYNAMICS.items()}
    plant = ppdq.pdss(*aircraft(**derivatives)) * ct.append(aileron, rudder)
    if has_blocks:
        errors = [
            1 + ppdq.dynamic_uncertainty(name) * first_order_weight(ct.tf("s"), 0.2, crossover, 2)
            for name, crossover in (("aileron", 32), ("rudder", 70))
        ]
        plant = plant * errors[0].append(errors[1])
    return plant.feedback(AIRCRAFT_GAIN)


# Masses in a row, the first tied to a wall, with masses and springs within 10%

# For ten masses. The worst case is not at a vertex.
CHAIN_MARGIN = 0.78984


def chain(masses, springs):
    """Return A, B, C and D from a force on the first mass to the position of the last."""
    n = len(masses)
    signals = np.eye(2 * n + 1)
    position, speed, force = signals[:n], signals[n : 2 * n], signals[2 * n]
    stretch, rate = (np.diff(x, axis=0, prepend=0) for x in (position, speed))
    tension = [springs[i] * stretch[i] + 0.05 * rate[i] for i in range(n)] + [0 * force]
    pushes = [tension[i + 1] - tension[i] + (i == 0) * force for i in range(n)]
    return _state_space([*speed, *(pushes[i] / masses[i] for i in range(n))], [position[-1]])


def chain_controller(n):
    """Return LQG with unit weights for the chain of unit masses and springs."""
    A, B, C, _ = chain(np.ones(n), np.ones(n))
    K = ct.lqr(A, B, np.eye(2 * n), 1)[0]
    L = ct.lqr(A.T, C.T, np.eye(2 * n), 1)[0].T
    return ct.ss(A - B @ K - L @ C, L, K, 0)


def chain_loop(n=10, has_block=True):
    masses, springs = ([within(f"{letter}{i}", 1, 0.1) for i in range(n)] for letter in "mk")
    plant = ppdq.pdss(*chain(masses, springs))
    if has_block:
        plant = plant * (1 + 0.2 * ppdq.dynamic_uncertainty("input"))
    return plant.feedback(chain_controller(n))


# Delays

DELAYED_INTEGRATOR_STABLE = [(0, 2.5 * np.pi)]
# No pole crosses the axis on (10.6, 13), but four are unstable there.
DELAYED_RESONANCE_STABLE = [(0, 0.20203), (4.21982, 5.35821)]


def delayed_integrator(L):
    return ct.feedback(ppdq.delay(L) * ct.tf(0.2, [1, 0]))


def delayed_resonance(L):
    return ct.feedback(ppdq.delay(L) * ct.tf(0.5, [1, 0.1, 1]))


def flow_process(s, flow):
    """Return a heated tank behind a pipe, from the heater's command to the temperature."""
    return np.exp(-15 / flow * s) / ((840 * s + 4.2 * flow + 1) * (20 * s + 1))


# Sampled loops

# The largest modulus of a pole of `lcl_loop`.
LCL_RADIUS = 0.99473


def lcl_filter(grid_inductance, capacitance):
    """Return a converter's filter, from its voltage to the current into the grid."""
    converter, grid, capacitor, voltage = np.eye(4)
    derivatives = [
        (voltage - capacitor - 0.1 * converter) / 3e-3,
        (capacitor - 0.17 * grid) / (3e-3 + grid_inductance),
        (converter - grid) / capacitance,
    ]
    return _state_space(derivatives, [grid])


def lcl_loop(Ts=2e-4):
    """Return that filter under a gain of 6, with one sample of computing time."""
    plant = lcl_filter(ppdq.parameter("L", (0, 0.03)), ppdq.parameter("C", (9e-6, 11e-6)))
    return ct.feedback(ppdq.pdss(*plant).sample(Ts) * ct.tf(6, [1, 0], Ts))


def flux_observer(w):
    """The error matrix of a motor's flux observer. It is stable but for w = -10."""
    alpha = 9.375
    gain = (alpha + 0.4 * abs(w)) / (alpha**2 + w**2)
    return [
        [-gain * alpha**2, w + 10 - gain * alpha * w],
        [-gain * alpha * w - w - 10, -gain * w**2],
    ]
