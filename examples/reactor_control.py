"""Reduce a tubular reactor, and run one PI controller around the reduced and the full model."""

import numpy as np
from matplotlib.figure import Figure

import fastrom
from simulators import reactor

outlet = np.eye(1, 2 * reactor.N, 2 * reactor.N - 1)  # its temperature
model = fastrom.FunctionModel(reactor.velocity, reactor.initial_state, n_inputs=1, outputs=outlet)
time = {"dt": 0.01, "n_steps": 400, "scheme": "bdf2"}
# A feed held at 1.1 would ignite the reactor, so the controller stays below that.
rom = fastrom.reduce(model, [], **time, input_bounds=[(0.5, 1.05)], time_budget=600, progress=False)

times = np.linspace(0, 4, 401)
sawtooth = 0.55 + 0.5 * (times * 0.9 % 1)
solution = fastrom.solve(rom, [], inputs=(times, sawtooth))
truth = fastrom.solve(rom.model, [], **time, inputs=(times, sawtooth))
error = fastrom.relative_error(solution, truth)


def closed_loop(system, setpoint=1.035):
    """The times, the outlet temperatures and the feeds, under the PI controller."""
    stepper = fastrom.Stepper(system, [], scheme="bdf2")
    integral = 0.8
    rows = []
    for _ in range(400):
        gap = setpoint - stepper.outputs[0]
        integral = np.clip(integral + 0.01 * 15 * gap, 0.5, 1.05)
        feed = np.clip(integral + 5 * gap, 0.5, 1.05)
        stepper.step(0.01, inputs=[feed])
        rows.append([stepper.time, stepper.outputs[0], feed])
    return np.transpose(rows)


full = closed_loop(rom.model)
reduced = closed_loop(rom)
print(rom.report)
print(f"on a sawtooth, the error is {error:.1e}")
print(f"in closed loop, the outlets differ by {np.abs(full[1] - reduced[1]).max():.1e}")

figure = Figure(figsize=(9, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
for axes, row, name in (left, 1, "outlet temperature"), (right, 2, "feed"):
    axes.plot(full[0], full[row], color="0.75", linewidth=4, label="full model")
    axes.plot(reduced[0], reduced[row], label="reduced")
    axes.set(xlabel="t", ylabel=name)
right.legend()
figure.savefig("reactor_control.png", dpi=80)
