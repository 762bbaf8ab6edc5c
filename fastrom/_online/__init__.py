"""The online stage: reduced models, solving them, and how far to trust the result.

A solve passes through these files, in this order:

    solve, many       the public `solve` and `solve_many`
    time_arguments    from their time arguments to a grid
    solve_request     runs the time loop for some parameters
    systems           makes that loop, for a full or a reduced model
    rules             gives a reduced model's problem to the loop
    sensitivities     the derivatives by mu, if they are wanted
    output_times      from the steps to the times that were asked for
    assembly          puts the `Solution` of `solution` together
    outcome, advice   the texts of failures and warnings

The others:

    reduced_model, interpolant, ode        what can be solved, besides a full model
    stepper, stepper_*, linearisation      a solve whose caller takes one step at a time
    trust, trajectory_summary, indicator   the error estimate and warnings of a reduced solve
    measures, field_error, bound           errors against a full solve, and the paper's bound
    report                                 what `reduce` found
"""
