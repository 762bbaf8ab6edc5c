"""Rebuild a plate's temperature from three noisy sensors, without knowing its heaters' power."""

import numpy as np
from filterpy.kalman import KalmanFilter
from matplotlib.figure import Figure

import fastrom
from plate_model import MU, plate, reduced, sensors

NOISE, GUESS, rng = 0.2, np.array([0.5, 0.5]), np.random.default_rng(0)
rom = reduced()
stepper, blind = fastrom.Stepper(rom, MU), fastrom.Stepper(rom, MU)
kalman = KalmanFilter(rom.manifold.dim, 3)
kalman.P, kalman.R = 0 * kalman.P, NOISE**2 * np.eye(3)

truth = plate.initial_state(MU)
for t in plate.dt * np.arange(100):
    truth = plate.step(truth, t, MU, 0.5 + 0.4 * np.array([np.sin(5 * t), np.cos(2 * t)]))
    system = stepper.linearize(plate.dt, inputs=GUESS)
    stepper.step(plate.dt, inputs=GUESS)
    blind.step(plate.dt, inputs=GUESS)
    # The filter's state is the correction to the stepper's, and the heaters are its process noise.
    kalman.x[:] = 0
    kalman.predict(F=system.A, Q=0.3**2 * system.B @ system.B.T)
    surprise = sensors(truth) + rng.normal(0, NOISE, 3) - stepper.outputs
    kalman.update(surprise[:, None], H=system.C)
    stepper.correct(stepper.latent + kalman.x.ravel())

fields = {"simulator": truth["T"], "filtered": stepper.state, "without sensors": blind.state}
rise, *gaps = (
    np.linalg.norm(truth["T"].ravel() - each) for each in (plate.room, stepper.state, blind.state)
)
error = gaps[0] / rise
figure = Figure(figsize=(10, 3.2), layout="constrained")
for axes, (name, field) in zip(figure.subplots(1, 3), fields.items(), strict=True):
    image = axes.imshow(field.reshape(16, 16), vmin=plate.room, vmax=truth["T"].max())
    axes.set(title=name, xticks=[], yticks=[])
figure.colorbar(image, label="K")
figure.savefig("kalman_filter.png", dpi=80)
print(f"error of the last field's rise: {error:.1%}, or {gaps[1] / rise:.1%} without sensors")
