"""Machine code from LLVM's text. Its pointers are typed.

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
    """The function `main` of a module. It lives as long as this object, as do `arrays`."""

    def __init__(self, text: str, *arrays: Any) -> None:
        with _lock:
            module = llvm.parse_assembly(text)
            module.verify()
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                *_processor(), opt=1, codemodel="jitdefault", jit=True
            )
            self._engine, self._arrays = llvm.create_mcjit_compiler(module, machine), arrays
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address("main")
        if not self.address:
            raise RuntimeError("LLVM made no code for the function main")


@cache
def _processor() -> tuple[str, str]:
    """The one that Numba compiles for, so that both round alike."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    return (
        llvm.get_host_cpu_name() if name is None else name,
        llvm.get_host_cpu_features().flatten() if features is None else features,
    )


@cache
def c_function(name: str) -> int:
    """The address of a function of C's mathematical library."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0
