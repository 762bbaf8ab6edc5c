"""Trial manifolds, and the snapshots that they are fitted to.

`manifold.Manifold` is the centre. It holds a decoder g from `decoders`, and relies on these files:

    sessions                      runs the decoder's graphs
    view                          decodes a part of the state
    stacks                        applies a function to a user's stack of vectors, in blocks
    nearest                       encodes by a search, where there is no encoder
    coverage                      holds the trained ranges
    time_parameter_coordinates    makes the time and mu the latent coordinates

`pod` makes a manifold from `snapshots`, and `custom` from a user's ONNX graph. Networks are trained
in `fastrom_training`, which takes the unknowns' places in space from `positions`.
"""
