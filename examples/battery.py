"""Reduce PyBaMM's DFN cell: a differential-algebraic system with unequal fields, driven by current.

It needs the `battery` extra.
"""

import os
import timeit

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import fastrom

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
import pybamm


def discretised(current):
    """PyBaMM's simulation of the cell, driven by `current`."""
    values = pybamm.ParameterValues("Marquis2019")
    values["Current function [A]"] = current
    simulation = pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=values)
    simulation.build()
    return simulation


# PyBaMM writes its equations out as NumPy code, which fastrom traces like any other.
cell = discretised("[input]").built_model
equations = pybamm.EvaluatorPython(
    pybamm.numpy_concatenation(cell.concatenated_rhs, cell.concatenated_algebraic)
)
voltage = pybamm.EvaluatorPython(cell.get_processed_variable("Voltage [V]"))
at_rest = {"Current function [A]": 0.0}
start = cell.concatenated_initial_conditions.evaluate(0, inputs=at_rest).ravel()
fields = {
    variable.name: slices[0] for variable, slices in cell.y_slices.items() if not variable.children
}
model = fastrom.FunctionModel(
    lambda x, t, mu, u: equations(t, x, {"Current function [A]": u[0]}).ravel(),
    lambda mu: start,
    mass=sp.csr_matrix(cell.mass_matrix.entries),
    n_inputs=1,
    outputs=lambda x, t, mu: voltage(t, x, at_rest).ravel(),
    fields=fields,
)
times = np.linspace(0, 1200, 241)
rom = fastrom.reduce(
    model, [], times=times, scheme="bdf2", input_bounds=[(-0.3, 1.4)], tolerance=3e-2
)

current = np.interp(
    times,
    [0, 60, 300, 330, 500, 700, 730, 1000, 1200],
    [0, 1.2, 1.0, 0.1, 0.0, 0.9, -0.2, 0.6, 1.3],
)
reference = discretised(pybamm.Interpolant(times, current, pybamm.t))


def pybamm_voltage():
    return reference.solve([0, 1200], t_interp=times)["Voltage [V]"](times)


def reduced_voltage():
    return fastrom.solve(rom, [], inputs=(times, current)).outputs[:, 0]


def milliseconds(function):
    return 1e3 * timeit.timeit(function, number=3) / 3


error = np.abs(reduced_voltage() - pybamm_voltage()).max()
timings = [(milliseconds(reduced_voltage), milliseconds(pybamm_voltage)) for _ in range(5)]
reduced_ms, pybamm_ms = np.median(timings, axis=0)
print(f"{1e3 * error:.2f} mV off, in {reduced_ms:.1f} ms; PyBaMM takes {pybamm_ms:.1f}")

figure = Figure(figsize=(7, 3.2), layout="constrained")
axes = figure.subplots()
axes.plot(times, pybamm_voltage(), color="0.75", linewidth=4, label="PyBaMM")
axes.plot(times, reduced_voltage(), label="reduced")
axes.set(xlabel="t (s)", ylabel="voltage (V)")
axes.legend()
figure.savefig("battery.png", dpi=80)
