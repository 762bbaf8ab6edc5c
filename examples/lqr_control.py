"""Hold two temperatures of the full simulator with a regulator designed on the reduced model."""

import control
import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import block_diag

import fastrom
from plate_model import MU, plate, reduced, sensors

USUAL = np.array([0.5, 0.5])  # the heaters' power at which the model is linearised
SET_POINTS = np.array([335.0, 320.0])  # of the first two sensors, in K

rom = reduced()
design = fastrom.Stepper(rom, MU)
for _ in range(75):
    design.step(plate.dt, inputs=USUAL)
system = design.linearize(plate.dt)
watched = system.C[:2]
# The regulator's state is the latent state, and then the integrals of the two misses.
weights = block_diag(watched.T @ watched, 0.05 * np.eye(2))
gain, _, _ = control.dlqr(system.A, system.B, weights, 50 * np.eye(2), integral_action=watched)

# The reduced model runs beside the simulator, and stands in for the state that is not measured.
observer = fastrom.Stepper(rom, MU)
truth = plate.initial_state(MU)
integral = np.zeros(2)
history = []
for t in plate.dt * np.arange(100):
    misses = sensors(truth)[:2] - SET_POINTS
    wanted = USUAL - gain @ np.r_[observer.latent - design.latent, integral]
    power = np.clip(wanted, 0, 1)
    integral += np.where(power == wanted, misses, 0)  # It rests while a heater is at its limit.
    truth = plate.step(truth, t, MU, power)
    observer.step(plate.dt, inputs=power)
    history.append([t, *sensors(truth)[:2], *power])

times, temperatures, powers = np.split(np.array(history), [1, 3], axis=1)
error = np.abs((temperatures[-1] - SET_POINTS) / (SET_POINTS - plate.room)).max()

figure = Figure(figsize=(10, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(times, temperatures)
left.hlines(SET_POINTS, 0, times[-1], "k", ":")
left.set(xlabel="t", ylabel="the simulator's sensors (K)")
right.plot(times, powers)
right.set(xlabel="t", ylabel="heaters")
figure.savefig("lqr_control.png", dpi=80)
print(f"the set points are held to {error:.1e} of the rise")
