"""The offline stage: collecting snapshots, sampling and calibrating."""
