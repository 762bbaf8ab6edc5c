"""Linear solvers for the full model's Newton updates, (alpha M - beta A) x = b.

A is the Jacobian and M the mass matrix. `shifted` is the way in. From A's sparsity pattern
(`patterns`) it chooses a single sweep (`sweeps`), or GMRES (`krylov`) with an incomplete LU (`ilu`)
and a `stopping` criterion. If those break down, it falls back on a sparse LU (`direct`).
"""
