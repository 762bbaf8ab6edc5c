"""Compiling an export, and calling it through ctypes."""

import ctypes
import subprocess

import numpy as np

import fastrom

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror"]


def compile_c(*arguments, compiler="cc"):
    done = subprocess.run([compiler, *map(str, arguments), "-lm"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def library_of(rom, folder, optimisation="-O1", **options):
    fastrom.export_c(rom, folder, **options)
    compile_c(
        *STRICT, optimisation, "-shared", "-fPIC", *folder.glob("*.c"), "-o", folder / "rom.so"
    )
    library = ctypes.CDLL(str(folder / "rom.so"))
    library.rom_model.restype = library.fastrom_create.restype = ctypes.c_void_p
    library.fastrom_time.restype = library.fastrom_error_estimate.restype = ctypes.c_double
    library.fastrom_message.restype = ctypes.c_char_p
    return library


class Instance:
    def __init__(self, library, mu):
        self.library = library
        self.handle = ctypes.c_void_p(library.fastrom_create(ctypes.c_void_p(library.rom_model())))
        self("set_parameters", np.array(mu, dtype=float), 0.0)

    def __call__(self, name, *arguments):
        given = [a.ctypes if isinstance(a, np.ndarray) else ctypes.c_double(a) for a in arguments]
        return getattr(self.library, f"fastrom_{name}")(self.handle, *given)

    def read(self, what, count):
        values = np.full(count, np.nan)
        self(what, values)
        return values

    def run(self, steps, count, inputs=None, what="probes"):
        path = []
        for i, dt in enumerate(steps):
            assert self("step", dt, np.zeros(1) if inputs is None else inputs[i]) < 2, self(
                "message"
            )
            path.append(self.read(what, count))
        return np.array(path)
