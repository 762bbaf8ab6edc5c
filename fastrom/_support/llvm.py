"""Compiling LLVM's text, written with typed pointers, to machine code.

Another release of llvmlite may refuse the text or lack a function. Callers therefore work inside
`internals.optional`, and can do without machine code.
"""

import ctypes
import sys
import threading
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba

from .forks import wait_at_fork
from .internals import compiler_locks

_lock = threading.Lock()
# Ours comes first, since its holder goes on to take llvmlite's.
wait_at_fork(_lock, *compiler_locks())


class MachineCode:
    """The compiled function `main` of a module, at `address`.

    The code lives as long as this object. So do `arrays`, whose addresses the text may hold.
    """

    def __init__(self, text: str, *arrays: Any) -> None:
        with _lock:
            module = llvm.parse_assembly(text)
            module.verify()
            target = llvm.Target.from_triple(llvm.get_process_triple())
            cpu, features = _processor()
            machine = target.create_target_machine(
                cpu, features, opt=1, codemodel="jitdefault", jit=True
            )
            self._arrays = arrays
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address("main")
        if not self.address:
            raise RuntimeError("LLVM made no code for the function main")


@cache
def _processor() -> tuple[str, str]:
    """The name and features of the CPU that Numba compiles for, so that both round alike."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name = numba.config.CPU_NAME
    if name is None:
        name = llvm.get_host_cpu_name()
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvm.get_host_cpu_features().flatten()
    return name, features


@cache
def c_function(name: str) -> int:
    """The address of a function of C's mathematical library."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0
