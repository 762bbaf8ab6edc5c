"""Building, differentiating and running ONNX graphs, the form in which decoders are kept.

    graph           builds a graph, and reads the shapes and types of one
    forward_mode    extends a graph by its Jacobian, node by node
    runtime         runs a graph with onnxruntime, which `installation` imports
    loading         parses a graph from an untrusted file
    flops           counts a graph's operations

`forward_mode` keeps its results in `tangents`. Its rules for each operator are in
`arithmetic_rules`, `shape_rules` and `layer_rules`, and the derivatives of activations are in
`derivatives`.

Saved files hold hashes of graphs, and a tensor's name says when it was made. So code that builds a
graph must keep the order of its calls, even of those whose results go unused.
"""
