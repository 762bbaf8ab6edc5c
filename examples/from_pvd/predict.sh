#!/bin/sh
# From a folder of .pvd runs and a CSV of their parameters to a prediction on the same mesh.
# `python write_runs.py` makes such a folder.
set -e
fastrom info runs/run_0.pvd
fastrom interpolate runs --mu-file parameters.csv --output plate.fastrom
fastrom solve plate.fastrom --mu 0.145,1.6 --output prediction.pvd
