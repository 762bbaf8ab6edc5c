"""Arithmetic as data. The tracer writes a `Program`, and this package runs and transforms it.

What a program is:
    operations      each operation's value and derivatives, in one table
    opcodes         their numbers
    program         the arrays of a program, and ways to cut and join programs

Running one:
    arithmetic      the table as compiled code for the interpreter, and as C
    interpreter     values, Jacobian-vector products and transposed products; the reference
    jacobian        the sparse Jacobian, by colouring

Running one faster, with the same results:
    native          decides when compiling pays, and calls the machine code
    loops           finds the loops over cells
    codegen         writes those loops in LLVM's text, with the instructions of `vectors`

Preparing one for hyper-reduction:
    reach           counts how much each sum reads
    folding         takes out the wide sums over the state, to apply them to a basis once
"""
