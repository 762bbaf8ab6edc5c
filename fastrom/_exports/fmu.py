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

from .c_sources import identifier, runtime_files, sources
from .compilers import binaries
from .description import describe, n_outputs, n_probes
from .fmu_xml import Identity, model_description

UNIX = 3  # as a zip archive numbers the systems
# Unix modes of a file, which a zip entry holds in the upper half of its attributes.
EXECUTABLE_FILE = 0o100755 << 16
PLAIN_FILE = 0o100644 << 16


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
    model = describe(rom, dt, scheme, probes)
    if name is None:
        name = as_path(path).stem
    c_name = identifier(name)
    if n_outputs(model) + n_probes(model) == 0:
        raise InputError(
            "this FMU would have nothing to read; pass probes, or give the model outputs"
        )
    files = sources(model, c_name) | runtime_files("fmi2*")
    identity = Identity(
        name=name,
        identifier=c_name,
        guid=_guid(files[f"{c_name}.c"]),
        main_source=f"fmi2_{c_name}_all.c",
    )
    files[identity.main_source] = _translation_unit(files, identity)

    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        description = model_description(rom, model, probes, identity)
        libraries = binaries(files, identity.main_source, c_name, platforms)
        _add_member(archive, "modelDescription.xml", description, PLAIN_FILE)
        for file, text in files.items():
            _add_member(archive, f"sources/{file}", text, PLAIN_FILE)
        for member, library in libraries.items():
            _add_member(archive, member, library, EXECUTABLE_FILE)


def _guid(model_source: str) -> str:
    """The FMU's GUID, in braces. It is a hash of the model's data, so an export repeats exactly."""
    digest = hashlib.sha256(model_source.encode()).digest()
    return f"{{{uuid.UUID(bytes=digest[:16])}}}"


def _translation_unit(files: dict[str, str], identity: Identity) -> str:
    """The C file that includes all the others.

    As one unit they keep every name but FMI's private, so that FMUs link side by side.
    """
    lines = [
        "#define FASTROM_API static inline",
        f"#define FMU_IDENTIFIER {identity.identifier}_",
        f"#define FMU_MODEL {identity.identifier}_model",
        f'#define FMU_GUID "{identity.guid}"',
    ]
    lines += [f'#include "{file}"' for file in files if file.endswith(".c")]
    return "\n".join(lines) + "\n"


def _add_member(archive: zipfile.ZipFile, name: str, content: str | bytes, mode: int) -> None:
    entry = zipfile.ZipInfo(name)
    entry.create_system = UNIX  # Otherwise the mode is ignored.
    entry.external_attr = mode
    archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
