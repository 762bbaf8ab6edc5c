"""Our own saved formats: models, snapshots and the parts of a collection. See docs/files.md.

A model is an `archive`: a zip file with a JSON *header* and named *members*, which are arrays or
ONNX graphs. `model_file` saves and loads one. It has `manifold_members`, `traced_members` and
`interpolant_file` pack their objects into a header and members, and unpack them again.

`snapshot_file` is the HDF5 format of snapshots. `parts` keeps a collection's trajectories until
that file can be written.

No file is trusted. `validation` has the checks that all formats share, and `foreign` names a file
that is in some other format.
"""
