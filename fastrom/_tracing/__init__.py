"""The tracer, which turns a user's NumPy code into a `Program`: scalar operations, as data.

One trace, from `fastrom.trace` to the program:

1. `trace.trace` calls `record.record` for the velocity, the initial state and the outputs.
2. `record` opens a `Tape`, and copies the function with all that it refers to into a `Sandbox`.
   There every array is a stand-in, and every library is seen through a `Guard`.
3. It calls the copy on stand-ins for x, t, mu and the inputs. A stand-in is a float64 array whose
   traced entries are boxed: each is a NaN that holds the number of a node of the tape.
4. NumPy itself does whatever only moves entries. Arithmetic reaches `dispatch.apply` if it is a
   ufunc, and `library.call` otherwise. Their rules append nodes to the tape. An operation without
   a rule raises a `RefusalError`, which names the remedy.
5. A branch on t or mu runs the whole function again for the other side, and `where` nodes choose
   between the results. A branch on the state starts the trace again on rewritten source, in which
   only a branch block around the branch runs once for each branch path.
6. `lowering.lower` drops the unused nodes and merges the linear ones, which gives the program.
7. `verify.disagreement` compares the program with the real function at a few points.

The files, by group:

The driver
    `trace`, `record`, `verify`, `tape` and `lowering` are the steps above. `handlers` has the
    refusal and the thread's active tape, and finds the user's `except` clauses.
The sandbox
    `sandbox` copies code and data, and `hidden_state` watches what a call changes in the copy.
    `origins` tells the user's code from a library's. `guards` stand for libraries, and `floats`,
    `traced_builtins`, `wrappers` and `vectorizing` for what needs a substitute of its own.
    `reports` recognises the calls that only print, log or plot.
The stand-ins
    `standins` has the array, `scalars` the single number, `matrices` the sparse matrix, and
    `mask_indices` the result of `np.nonzero`.
Branches and loops on the state
    `source` finds a function's source, and `rewriting` and `messages` rewrite it to call
    `runtime`. `branch_blocks` and `loops` run the paths, `journal` undoes their writes, `merging`
    joins their results, and `aliases` follows the arrays that a branch picked.
Rules for ufuncs
    `dispatch` handles options and dtypes. `ufuncs` and `complex_ufuncs` write the nodes.
Rules for other functions
    `library` finds the rule, and `arguments` matches the call to it. The rules are in
    `rearranging`, `functions`, `reductions`, `products`, `sorting`, `small_matrices`, `solves`,
    `filters`, `fourier`, `tables`, `curves`, `surfaces` and `special`, whose polynomials come from
    `approximation`. Most are written in NumPy on stand-ins, and so are traced in their turn.
"""
