"""Naming formats that are valid but not read, so that none is called corrupted."""

from pathlib import Path

from fastrom._support.errors import FileFormatError

# The first bytes of a file, and what it then is.
SIGNATURES = {
    b"\x80\x02": "a pickle, which fastrom never loads",
    b"\x80\x03": "a pickle, which fastrom never loads",
    b"\x80\x04": "a pickle, which fastrom never loads",
    b"\x80\x05": "a pickle, which fastrom never loads",
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"\x1f\x8b": "compressed with gzip",
    b"BZh": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"(\xb5/\xfd": "compressed with zstd",
    b"\xd0\xcf\x11\xe0": "an old Excel or Office file",
    b"SQLite format": "an SQLite database",
    b"\x0e\x03\x13\x01": "an HDF4 file",
    b"GRIB": "a GRIB file",
    b"SIMPLE  =": "a FITS file",
    b"#!TDV": "a binary Tecplot file",
    b"\x89PNG": "a PNG image",
    b"\xff\xd8\xff": "a JPEG image",
    b"%PDF": "a PDF document",
    b"CDF": "a netCDF file",
    b"# vtk": "a VTK file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"MATLAB": "a MATLAB file",
}


def refuse_known(path: Path, remedy: str) -> None:
    """Refuse a file that starts with one of `SIGNATURES`, with an error that ends in `remedy`."""
    with path.open("rb") as file:
        start = file.read(16)
    for signature, what in SIGNATURES.items():
        if start.startswith(signature):
            raise FileFormatError(f"{path} is {what}; {remedy}")
