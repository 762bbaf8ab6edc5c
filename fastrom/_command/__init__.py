"""The `fastrom` command.

`main` runs the subcommand that `parser` finds on the command line. Each is a function of the
parsed arguments:

    offline     reduce, collect, convert, interpolate and train
    solve       solve
    export      export
    describe    info
    demo        demo, with `demo_simulator` and `demo_plot`

`arguments` and `model_spec` turn the arguments that several of them share into objects.
"""
