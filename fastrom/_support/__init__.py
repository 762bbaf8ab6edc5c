"""What every layer uses. Nothing here knows about models or reduction.

errors, checks, memory        refusing bad input before a kernel sees it
layout, mesh, parameter_box   where the unknowns sit, and where the parameters lie
jit, tiles, colouring         how Numba compiles kernels, and small kernels that many share
internals, llvm               the private parts of Numba, and machine code from LLVM's text
batch, dispatcher             operations that are bound to arrays, and the loop that runs them
kernel_calls                  how that loop calls a kernel without Python
executors, forks              threads and processes
paths, progress, registry     files, progress bars, and tables of interchangeable parts
"""
