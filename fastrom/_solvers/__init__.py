"""The time loop, and all that it solves.

A time `grid` and one of the `schemes` are unrolled into a `plan` of stages. The `time_loop` takes
them in order (`stages`), and solves each one's `residual` by `newton` with a `line_search`. It
knows only a `problem`, which evaluates a point and proposes an update through the arrays of
`state`. There are four kinds:

    full              the full model, with `scales` and the solvers in `linear`
    reduced           one of the `projections`, on a `sampled_system`
    stepping          a simulator's own step
    fitted_problem    a fitted `latent_map`

`algebraic` gives a consistent start for a singular mass matrix. `steady` follows a full model to
a steady state, whose `stability` it checks. Derivatives by mu come from `sensitivity` for a full
model and from `latent_sensitivity` for a reduced one; `switches` finds the jumps that both miss.
"""
