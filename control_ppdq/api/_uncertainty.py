"""Unmodelled dynamics and true delays, as systems."""

from typing import Any

from ..core._validation import check_size, positive_number, whole_number
from ..formula._channels import Block
from ..formula._matrix import UNNAMED, notes_of
from ..readers._reading import as_formulas
from ..system._adapter import system_of
from ..system._uncertainty import block_model, delay_model
from ._statespace import ParameterDependentStateSpace


def dynamic_uncertainty(
    name: str, shape: tuple[int, int] = (1, 1), *, bound: float = 1, **options: Any
) -> ParameterDependentStateSpace:
    """Return a block that stands for any stable LTI system with a norm of at most `bound`.

    This is MATLAB's ``ultidyn``. Connect it like any system, usually behind a weight. Results hold
    for every such system, and ``sys.at(name=G)`` puts one in its place. See :doc:`/uncertainty`.

    Parameters
    ----------
    name : str
        Blocks of one name are one block: all its uses stand for the same system.
    shape : (int, int)
        The numbers of outputs and of inputs.
    bound : float
        The largest H∞ norm.
    **options
        `dt` and the signal names, as for `pdss`. Without `dt` the block joins either time base.

    See Also
    --------
    delay, parameter

    Examples
    --------
    >>> import control as ct
    >>> plant = (1 + 0.2 * dynamic_uncertainty("actuator")) * ct.tf(1, [1, 1])
    >>> round(float(plant.at(actuator=-1).dcgain()), 9)
    0.8
    """
    if not isinstance(name, str) or not name:
        raise TypeError(f'A block is named first, as in dynamic_uncertainty("d"), not {name!r}.')
    if name == UNNAMED:
        raise ValueError(f"{name!r} is the name of the unnamed parameter. Give the block another.")
    if not isinstance(shape, list | tuple) or len(shape) != 2:
        raise TypeError(f"shape is {shape!r}. Pass a pair (outputs, inputs), or a norm as bound=.")
    outputs, inputs = (whole_number(count, "Each side of shape", minimum=1) for count in shape)
    check_size("The block", 0, (outputs, inputs))
    block = Block(str(name), (outputs, inputs), positive_number(bound, "bound"))
    return system_of(ParameterDependentStateSpace, block_model(block), **options)


def delay(L: Any, **options: Any) -> ParameterDependentStateSpace:
    """Return the true delay :math:`e^{-sL}`, as a system.

    Results are about the delay itself, with no approximant. For simulation and design, replace it
    with `~ParameterDependentStateSpace.pade`. See :doc:`/uncertainty`.

    Parameters
    ----------
    L : float or formula
        The delay, in the system's unit of time. It is constant, and may be 0 but not negative. In
        discrete time it must be a fixed, whole number of periods, and becomes that many states; if
        `dt` is ``True``, it counts samples.
    **options
        `dt`, `interval`, `parameter`, `nominal` and the signal names, as for `pdss`. Without `dt`
        the delay joins either time base.

    See Also
    --------
    dynamic_uncertainty, ParameterDependentStateSpace.pade

    Examples
    --------
    >>> import numpy as np
    >>> from control_ppdq import parameter
    >>> pipe = delay(15 / parameter("flow", (0.1, 1)))
    >>> round(float(np.angle(pipe.at(flow=0.5)(0.01j))), 9)
    -0.3
    """
    (length,), options = as_formulas({"L": L}, options)
    if length.shape not in ((), (1,), (1, 1)):
        raise ValueError(f"L has shape {length.shape}. Pass one delay, and ct.append several.")
    stand_ins = (note for note in notes_of(length) if isinstance(note, str))
    model = delay_model(length).standing_in_as(*stand_ins)
    return system_of(ParameterDependentStateSpace, model, **options)
