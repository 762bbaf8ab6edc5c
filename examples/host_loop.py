"""Run a reduced flame inside a host's own time loop, with a step that the host takes back."""

import warnings

import numpy as np
from matplotlib.figure import Figure

import fastrom

# The model was checked with steps of 1e-4, and says so when the host takes shorter ones.
warnings.simplefilter("once", fastrom.ExtrapolationWarning)

rom = fastrom.pretrained("flame-factored")
mu = (3.0e12, 7000.0)
thermocouple = np.ravel_multi_index((16, 10, 0), (32, 64, 4))

stepper = fastrom.Stepper(rom, mu, scheme="bdf2")
times = [0.0]
readings = [stepper.probe(thermocouple)[0]]
dt = 1e-4
while stepper.time < 0.02:
    before = stepper.save()
    stepper.step(dt)
    reading = stepper.probe(thermocouple)[0]
    if abs(reading - readings[-1]) > 30:  # Too abrupt for the host: go back, and halve the step.
        stepper.restore(before)
        dt /= 2
        continue
    times.append(stepper.time)
    readings.append(reading)
    dt = min(1.1 * dt, 1e-4)

expected = fastrom.solve(rom, mu, times=times, scheme="bdf2").decode(rows=thermocouple)
error = np.abs(readings - expected).max() / expected.max()
print(f"{len(times) - 1} steps to {readings[-1]:.0f} K, within {error:.1e} of fastrom.solve")

figure = Figure(figsize=(7, 3), layout="constrained")
axes = figure.subplots()
axes.plot(times, readings, ".-")
axes.set(xlabel="t (s)", ylabel="temperature (K)")
figure.savefig("host_loop.png", dpi=80)
