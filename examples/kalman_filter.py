"""Rebuild a plate's temperature from three noisy sensors, without knowing its heaters' power."""

import numpy as np
from filterpy.kalman import KalmanFilter
from matplotlib.figure import Figure

import fastrom
from plate_model import MU, plate, reduced, sensors

NOISE = 0.2  # of a sensor, in K
GUESS = np.array([0.5, 0.5])  # of the heaters' power

rng = np.random.default_rng(0)
rom = reduced()
stepper = fastrom.Stepper(rom, MU)
blind = fastrom.Stepper(rom, MU)  # It never sees the sensors.
kalman = KalmanFilter(dim_x=rom.manifold.dim, dim_z=3)
kalman.P = np.zeros_like(kalman.P)  # The initial state is known.
kalman.R = NOISE**2 * np.eye(3)

truth = plate.initial_state(MU)
for t in plate.dt * np.arange(100):
    power = 0.5 + 0.4 * np.array([np.sin(5 * t), np.cos(2 * t)])
    truth = plate.step(truth, t, MU, power)
    system = stepper.linearize(plate.dt, inputs=GUESS)
    stepper.step(plate.dt, inputs=GUESS)
    blind.step(plate.dt, inputs=GUESS)
    # The filter's state is the correction to the stepper's, and the heaters are its process noise.
    kalman.x[:] = 0
    kalman.predict(F=system.A, Q=0.3**2 * system.B @ system.B.T)
    innovation = sensors(truth) + rng.normal(0, NOISE, 3) - stepper.outputs
    kalman.update(innovation[:, None], H=system.C)
    stepper.correct(stepper.latent + kalman.x.ravel())

temperature = truth["T"].ravel()
rise = np.linalg.norm(temperature - plate.room)
error = np.linalg.norm(temperature - stepper.state) / rise
blind_error = np.linalg.norm(temperature - blind.state) / rise

fields = {"simulator": temperature, "filtered": stepper.state, "without sensors": blind.state}
figure = Figure(figsize=(10, 3.2), layout="constrained")
for axes, (name, field) in zip(figure.subplots(1, 3), fields.items(), strict=True):
    image = axes.imshow(field.reshape(16, 16), vmin=plate.room, vmax=truth["T"].max())
    axes.set(title=name, xticks=[], yticks=[])
figure.colorbar(image, label="K")
figure.savefig("kalman_filter.png", dpi=80)
print(f"error of the last field's rise: {error:.1%}, or {blind_error:.1%} without sensors")
