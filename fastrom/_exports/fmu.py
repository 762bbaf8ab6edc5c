"""Export as an FMI 2 co-simulation FMU."""

import hashlib
import uuid
import zipfile
from collections.abc import Sequence
from typing import Any

from fastrom._online.reduced_model import ReducedModel
from fastrom._solvers.schemes import Multistep
from fastrom._support.errors import InputError
from fastrom._support.paths import PathLike, as_path, replacing

from .c_sources import RUNTIME, identifier, sources
from .compilers import binaries
from .description import describe
from .fmu_xml import model_description

UNIX = 3  # as a zip archive numbers the systems


def export_fmu(
    rom: ReducedModel,
    path: PathLike,
    dt: float | None = None,
    scheme: str | Multistep | None = None,
    probes: Any = None,
    *,
    name: str | None = None,
    platforms: Sequence[str] | None = None,
) -> None:
    """Write a reduced model as an FMI 2 co-simulation FMU.

    Its variables are the parameters `mu_0`.., the inputs `u_0`.., the model's outputs and then the
    probes as `y_0`.., and `error_estimate`. Those that you have named carry your names. It holds
    its sources, and a binary if a compiler is found. The environment's `CC` and `CFLAGS` are
    honoured.

    Parameters
    ----------
    rom, dt, scheme, probes
        As in `export_c`. A longer communication step is divided.
    path : path-like
        The .fmu file.
    name : str, optional
        The model's name; by default the file's.
    platforms : list of str, optional
        Any of "win64", "linux64" and "darwin64", to build from any machine with the `cross` extra.

    Raises
    ------
    InputError
        If the model cannot be exported.
    FastromError
        If it cannot be compiled or written. An older file is then left intact.
    """
    model, name = describe(rom, dt, scheme, probes), as_path(path).stem if name is None else name
    short = identifier(name)
    if not model["outputs"]["function"]["n_outputs"] + model["probes"]["function"]["n_outputs"]:
        raise InputError(
            "this FMU would have nothing to read; pass probes, or give the model outputs"
        )
    files = sources(model, short)
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(files[f'{short}.c'].encode()).digest()[:16])}}}"
    files |= {each.name: each.read_text("ascii") for each in sorted(RUNTIME.glob("fmi2*"))}
    # One translation unit keeps every name but FMI's private, so that FMUs link side by side.
    whole = [
        "#define FASTROM_API static inline",
        f"#define FMU_IDENTIFIER {short}_",
        f'#define FMU_MODEL {short}_model\n#define FMU_GUID "{guid}"',
    ]
    whole += [f'#include "{file}"' for file in files if file.endswith(".c")]
    files[main := f"fmi2_{short}_all.c"] = "\n".join(whole) + "\n"
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        members: dict[str, str | bytes] = {
            "modelDescription.xml": model_description(rom, model, probes, name, short, guid, main),
            **{f"sources/{file}": text for file, text in files.items()},
            **binaries(files, main, short, platforms),
        }
        for member, content in members.items():
            entry = zipfile.ZipInfo(member)
            entry.create_system = UNIX  # Otherwise the permissions below are ignored.
            entry.external_attr = (
                0o100755 << 16 if member.startswith("binaries") else 0o100644 << 16
            )
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
