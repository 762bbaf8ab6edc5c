"""Full models: a velocity and its Jacobian, on all rows or on a sample, or a simulator's step.

The solvers see two interfaces, `base.Model` and `sample.Sample`. These files implement them:

    compiled            a Numba kernel over cells, as in `fastrom.problems`
    function            a user's functions, with `function_sample` and `adapters`
    traced              traced programs, with `program_sample`
    step                a simulator's own step, with `structure`, `part_type`, `step_layout`,
                        `in_place` and `set_up`
    without_velocity    the base of `step`, and a placeholder for a missing simulator

The rest serve several of them:

    names, signals, outputs, mass           what a model can declare
    arguments, user_calls                   checking a user's arguments, and calling their functions
    differences, parameter_derivatives      finite differences by the state, and by mu
    check, fingerprint                      whether a model is consistent, and whether it changed
"""
