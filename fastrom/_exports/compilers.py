"""Compiling the exported C: for this machine, and with Zig's compiler for any other."""

import importlib.util
import os
import platform
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

from fastrom._support import checks
from fastrom._support.errors import DependencyError, FastromWarning

NATIVE = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
# The oldest systems that hosts still run on. FMI 2 has one folder for both of macOS's processors.
TARGETS = {
    "win64": (".dll", "x86_64-windows-gnu"),
    "linux64": (".so", "x86_64-linux-gnu.2.17"),
    "darwin64": (".dylib", "x86_64-macos.11.0", "aarch64-macos.11.0"),
}
FLAGS = "-std=c99", "-O3", "-Wall", "-Wextra", "-shared", "-fPIC", "-fvisibility=hidden"
UNIVERSAL_MAGIC, PAGE_BITS = 0xCAFEBABE, 14


def binaries(
    files: dict[str, str], main: str, short: str, platforms: Sequence[str] | None
) -> dict[str, bytes]:
    """An FMU's members."""
    if platforms is None:
        return _native(files, main, short)
    names = [platforms] if isinstance(platforms, str) else platforms
    found = {}
    for name in [checks.choice(each, "platform", list(TARGETS)) for each in names]:
        suffix, *targets = TARGETS[name]
        parts = [
            built(
                files, [*zig("platforms="), "-target", each, *FLAGS, "-DDISABLE_PREFIX", "-s", main]
            )
            for each in targets
        ]
        found[f"binaries/{name}/{short}{suffix}"] = _universal(parts) if parts[1:] else parts[0]
    return found


def zig(purpose: str) -> list[str]:
    if importlib.util.find_spec("ziglang") is None:
        raise DependencyError(f"{purpose} needs ziglang; pip install 'fastrom[cross]'")
    return [sys.executable, "-m", "ziglang", "cc"]


def built(files: dict[str, str], command: list[str]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        for file, text in files.items():
            Path(folder, file).write_text(text, "ascii")
        command, result = [*command, "-o", "built.bin", "-lm"], Path(folder, "built.bin")
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode or not result.exists():
            raise DependencyError(
                f"{shlex.join(command)} failed: {done.stderr[-500:]}; set CC to a working C99 "
                "compiler"
            )
        return result.read_bytes()


def _native(files: dict[str, str], main: str, short: str) -> dict[str, bytes]:
    compiler = shlex.split(os.environ.get("CC", "")) or [
        next(filter(shutil.which, ("cc", "gcc", "clang")), "cc")
    ]
    if not shutil.which(compiler[0]) or sys.platform not in NATIVE:
        warnings.warn(
            f"the C compiler {compiler[0]!r} was not found, so the FMU holds only sources; "
            "install gcc or clang, set CC, pass platforms=, or let the importing tool build it",
            FastromWarning,
            stacklevel=4,
        )
        return {}
    system, suffix = NATIVE[sys.platform]
    command = [
        *compiler,
        *FLAGS,
        "-DDISABLE_PREFIX",
        *shlex.split(os.environ.get("CFLAGS", "")),
        main,
    ]
    return {
        f"binaries/{system}{platform.architecture()[0][:2]}/{short}{suffix}": built(files, command)
    }


def _universal(parts: list[bytes]) -> bytes:
    """Mach-O files for several processors as one, each starting on a page of its own."""
    page, header, body = 2**PAGE_BITS, struct.pack(">II", UNIVERSAL_MAGIC, len(parts)), b""
    for part in parts:
        processor = struct.unpack_from("<II", part, 4)
        header += struct.pack(">5I", *processor, page + len(body), len(part), PAGE_BITS)
        body += part + bytes(-len(part) % page)
    return header.ljust(page, b"\0") + body
