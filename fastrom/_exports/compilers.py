"""Compiling the exported C: with the user's compiler, or with Zig's for any platform."""

import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

from fastrom._support import checks
from fastrom._support.errors import DependencyError, FastromWarning, InputError

from .platforms import Platform, platform_of, universal

# Zig's names for the oldest systems that hosts still run on.
TARGETS = {
    Platform("x86_64", "windows"): ["x86_64-windows-gnu"],
    Platform("x86_64", "linux"): ["x86_64-linux-gnu.2.17"],
    # Hosts on Apple silicon look in darwin64 too, and take their part of a universal binary.
    Platform("x86_64", "darwin"): ["x86_64-macos.11.0", "aarch64-macos.11.0"],
}
FLAGS = (
    "-std=c99",
    "-O3",
    "-Wall",
    "-Wextra",
    "-shared",
    "-fPIC",
    "-fvisibility=hidden",
    "-DDISABLE_PREFIX",  # FMI's functions get the model's prefix only when built from source.
)
USUAL_COMPILERS = ("cc", "gcc", "clang")
OUTPUT_FILE = "built.bin"


def binaries(
    files: dict[str, str], main: str, identifier: str, platforms: Sequence[str] | None
) -> dict[str, bytes]:
    """An FMU's libraries, by their places in it.

    `files` has the text of each source, and `main` names the one to compile. Without `platforms`,
    the user's own compiler builds one library, or none with a warning.
    """
    if platforms is None:
        return _from_own_compiler(files, main, identifier)
    names = [platforms] if isinstance(platforms, str) else platforms
    known = {platform.folder: platform for platform in TARGETS}
    chosen = [known[checks.choice(name, "platform", known)] for name in names]
    return {platform.member(identifier): _from_zig(files, main, platform) for platform in chosen}


def zig(purpose: str) -> list[str]:
    """The command of Zig's C compiler. If that is missing, the error says `purpose` needs it."""
    if importlib.util.find_spec("ziglang") is None:
        raise DependencyError(f"{purpose} needs ziglang; pip install 'fastrom[cross]'")
    return [sys.executable, "-m", "ziglang", "cc"]


def built(files: dict[str, str], command: list[str]) -> bytes:
    """The file that a compiler's `command` makes of `files`, in a temporary folder."""
    command = [*command, "-o", OUTPUT_FILE, "-lm"]
    # On Windows, a virus scanner may still hold the new library when the folder is removed.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for file, text in files.items():
            Path(folder, file).write_text(text, "ascii", newline="\n")
        try:
            process = subprocess.run(
                command, cwd=folder, capture_output=True, encoding="utf-8", errors="replace"
            )
        except OSError as error:
            raise _failed(command, str(error)) from error
        result = Path(folder, OUTPUT_FILE)
        if process.returncode != 0 or not result.exists():
            raise _failed(command, process.stderr or process.stdout)
        return result.read_bytes()


def _failed(command: list[str], output: str) -> DependencyError:
    return DependencyError(
        f"{shlex.join(command)} failed: {output[-500:]}; set CC to a working C99 compiler that "
        "takes the options of gcc"
    )


def _from_zig(files: dict[str, str], main: str, platform: Platform) -> bytes:
    """The library for a platform, which is a universal one if that has several targets."""
    compiler = zig("platforms=")
    parts = [
        built(files, [*compiler, "-target", target, *FLAGS, "-s", main])
        for target in TARGETS[platform]
    ]
    return universal(parts) if len(parts) > 1 else parts[0]


def _from_own_compiler(files: dict[str, str], main: str, identifier: str) -> dict[str, bytes]:
    """The library from the user's compiler, by its place in an FMU.

    That may be a cross-compiler, so the library itself says where it belongs.
    """
    name, *arguments = _own_compiler()
    program = shutil.which(name)
    if program is None:
        _warn(
            f"the C compiler {name!r} was not found, so the FMU holds only sources; install gcc "
            "or clang, set CC, pass platforms=, or let the importing tool build it"
        )
        return {}
    # The compiler runs in another folder, where a relative path would not lead to it.
    compiler = [os.path.abspath(program), *arguments]
    flags = _words(os.environ.get("CFLAGS", ""), "CFLAGS")
    library = built(files, [*compiler, *FLAGS, *flags, main])
    platform = platform_of(library)
    if platform is None:
        _warn(
            f"{name!r} built a library for a platform that FMI 2 has no folder for, so the FMU "
            "holds only sources; pass platforms=, or let the importing tool build it"
        )
        return {}
    if not platform.is_in_fmi_2:
        _warn(
            f"{name!r} built an ARM library, but FMI 2's folders are for x86, so it is in "
            f"binaries/{platform.folder}, where a host may not look; pass platforms= (its "
            "'darwin64' serves Apple silicon too), or let the importing tool build the sources"
        )
    return {platform.member(identifier): library}


def _warn(message: str) -> None:
    warnings.warn(message, FastromWarning, stacklevel=5)  # the caller of export_fmu


def _own_compiler() -> list[str]:
    """The program that `CC` names and its arguments, or else the first usual compiler."""
    setting = os.environ.get("CC", "").strip()
    if not setting:
        return [next(filter(shutil.which, USUAL_COMPILERS), USUAL_COMPILERS[0])]
    # A path such as C:\Program Files\LLVM\bin\clang is seldom quoted, so the program is the
    # longest run of leading words that names one.
    for word in reversed(list(re.finditer(r"\S+", setting))):
        program = setting[: word.end()]
        if shutil.which(program):
            return [program, *_words(setting[word.end() :], "CC")]
    return _words(setting, "CC")


def _words(text: str, variable: str) -> list[str]:
    """The arguments in an environment variable, split as this system's shell would."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = ""
    if sys.platform == "win32":  # There, backslashes and apostrophes are parts of paths.
        lexer.escape = ""
        lexer.quotes = '"'
    try:
        return list(lexer)
    except ValueError as error:
        raise InputError(
            f"{variable}={os.environ[variable]!r} cannot be split into arguments ({error}); "
            "correct its quotes"
        ) from error
