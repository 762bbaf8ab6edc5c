"""The offline stage: all that is done once, before a reduced model is used.

`collect` solves the full model at training parameters, and `signatures` guards its resumption.

`hyperreduction` chooses the cells on which a reduced model evaluates its physics:

    rebuilding      first makes a model's global sums read a few points, chosen by `few_points`
    regions         divides the manifold, if each part is to have its own sample
    integrands      gathers the sums that a sample must reproduce, from `linearisation`
    samplers        choose cells and weights that reproduce them
    sample_search   grows the sample until reduced solves are accurate enough
    tuning          adjusts the weights so that whole solves follow the snapshots

`validation` compares reduced solves with the full runs in `truth`, and calibrates the error
estimate. `interpolation` and `fitting` make models that need no equations. `reduction` is the
search behind `reduce`, which uses all of these.
"""
