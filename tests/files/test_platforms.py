"""Compilers and libraries for other processors, and the habits of Windows."""

import os
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import fastrom
from fastrom._exports import compilers, platforms
from tests.helpers import FIXTURES

SOURCE = {"one.c": "int one(void) { return 1; }\n"}
# It copies a given library to its output, and notes its arguments.
STAND_IN = """#!/bin/sh
cp "$(dirname "$0")/library" built.bin
printf '%s\\n' "$@" > "$(dirname "$0")/arguments"
"""


@pytest.fixture(scope="module")
def rom():
    return fastrom.load(FIXTURES / "model-v3.fastrom")


@pytest.fixture
def compiler(tmp_path, monkeypatch):
    program = tmp_path / "Program Files" / r"it's a\cc"
    program.parent.mkdir()
    program.write_text(STAND_IN, "utf-8")
    program.chmod(0o755)
    program.with_name("library").write_bytes(elf(62))
    monkeypatch.setenv("CC", str(program))
    monkeypatch.delenv("CFLAGS", raising=False)
    return program


def elf(machine, word_size=2, abi=0):
    return b"\x7fELF" + struct.pack("<BBBB8xHH", word_size, 1, 1, abi, 3, machine)


def pe(machine):
    return b"MZ" + struct.pack("<58xI4sH", 64, b"PE\0\0", machine)


def mach_o(cpu_type):
    return struct.pack("<3I", 0xFEEDFACF, cpu_type, 0)


INTEL_MAC, ARM_MAC = mach_o(0x01000007), mach_o(0x0100000C)


def binaries_of(rom, path):
    fastrom.export_fmu(rom, path / "rom.fmu")
    with zipfile.ZipFile(path / "rom.fmu") as archive:
        return [name for name in archive.namelist() if name.startswith("binaries")]


@pytest.mark.parametrize(
    ("library", "place"),
    [
        (elf(62), "linux64/rom.so"),
        (elf(3, word_size=1), "linux32/rom.so"),
        (pe(0x8664), "win64/rom.dll"),
        (pe(0x14C), "win32/rom.dll"),
        (INTEL_MAC, "darwin64/rom.dylib"),
        (platforms.universal([ARM_MAC, INTEL_MAC]), "darwin64/rom.dylib"),
    ],
    ids=range(6),
)
def test_an_x86_library_goes_to_the_folder_of_its_own_system(
    library, place, rom, compiler, tmp_path
):
    compiler.with_name("library").write_bytes(library)
    assert binaries_of(rom, tmp_path) == [f"binaries/{place}"]


@pytest.mark.parametrize(
    ("library", "place"),
    [
        (elf(183), "aarch64-linux/rom.so"),
        (pe(0xAA64), "aarch64-windows/rom.dll"),
        (ARM_MAC, "aarch64-darwin/rom.dylib"),
        (platforms.universal([ARM_MAC]), "aarch64-darwin/rom.dylib"),
    ],
    ids=range(4),
)
def test_an_arm_library_stays_out_of_the_x86_folders(library, place, rom, compiler, tmp_path):
    compiler.with_name("library").write_bytes(library)
    with pytest.warns(fastrom.FastromWarning, match="built an ARM library") as caught:
        assert binaries_of(rom, tmp_path) == [f"binaries/{place}"]
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "library",
    [elf(40, word_size=1), elf(243), elf(62, abi=9), b"MZ", b"\0asm"],
    ids=["32-bit ARM", "RISC-V", "FreeBSD", "cut", "WebAssembly"],
)
def test_any_other_library_is_left_out(library, rom, compiler, tmp_path):
    compiler.with_name("library").write_bytes(library)
    with pytest.warns(fastrom.FastromWarning, match="no folder for.*only sources"):
        assert binaries_of(rom, tmp_path) == []


def test_a_real_cross_compiler_for_arm(monkeypatch):
    monkeypatch.setenv("CC", f"{sys.executable} -m ziglang cc -target aarch64-linux -nostdlib")
    with pytest.warns(fastrom.FastromWarning, match="built an ARM library"):
        found = compilers.binaries(SOURCE, "one.c", "one", None)
    assert list(found) == ["binaries/aarch64-linux/one.so"]


@pytest.mark.parametrize("setting", ["{}", '"{}"', "{} -m64", '"{}" -m64', "  {}  -m64 "])
@pytest.mark.parametrize("relative", [False, True])
def test_a_compiler_whose_path_has_spaces_and_backslashes(
    setting, relative, compiler, monkeypatch, tmp_path
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CC", setting.format(os.path.relpath(compiler) if relative else compiler))
    assert list(compilers.binaries(SOURCE, "one.c", "one", None)) == ["binaries/linux64/one.so"]
    first = compiler.with_name("arguments").read_text("utf-8").splitlines()[0]
    assert first == ("-m64" if "-m64" in setting else "-std=c99")


def test_windows_flags_keep_their_backslashes(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    flags = r"-IC:\Users\o" + r"'neil\#1 " + r'-I"C:\Program Files\sdk" \\server\lib.a'
    assert compilers._words(flags, "CFLAGS") == [
        r"-IC:\Users\o'neil\#1",
        r"-IC:\Program Files\sdk",
        r"\\server\lib.a",
    ]


def test_a_bad_compiler_setting_is_named(compiler, monkeypatch):
    compiler.write_bytes(b"not a program")
    with pytest.raises(fastrom.FastromError, match="working C99 compiler"):
        compilers.binaries(SOURCE, "one.c", "one", None)
    monkeypatch.setenv("CFLAGS", '-I"unclosed')
    with pytest.raises(fastrom.InputError, match=r"CFLAGS=.*quotes"):
        compilers.binaries(SOURCE, "one.c", "one", None)


def test_no_text_is_read_or_written_in_the_locales_encoding(compiler, tmp_path):
    script = f"""
import warnings
from unittest import mock
import fastrom
from fastrom._exports import page
rom = fastrom.load({str(FIXTURES / "model-v3.fastrom")!r})
warnings.filterwarnings("error", category=EncodingWarning, module="fastrom._(exports|formats)")
fastrom.export_c(rom, "c")
fastrom.export_fmu(rom, "rom.fmu")
with mock.patch.object(page, "built", return_value=b""):
    fastrom.export_html(rom, "rom.html", name="\\u03bc")
"""
    command = [sys.executable, "-X", "warn_default_encoding", "-c", script]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert "<title>\u03bc" in (tmp_path / "rom.html").read_text("utf-8")


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="lists open files through /proc")
def test_no_file_is_open_while_it_is_replaced(rom, compiler, monkeypatch, tmp_path):
    """Windows refuses to replace or to rename an open file."""
    replace, replaced = os.replace, []

    def as_on_windows(source, target):
        open_files = {os.path.realpath(entry) for entry in Path("/proc/self/fd").iterdir()}
        assert open_files.isdisjoint([str(source), str(target)])
        replaced.append(Path(target).name)
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr("fastrom._formats.snapshot_file.LARGEST_IN_MEMORY", 0)
    rom.save(tmp_path / "rom")
    fastrom.load(tmp_path / "rom").save(tmp_path / "rom")
    fastrom.read_snapshots(FIXTURES / "snapshots-v3.h5").save(tmp_path / "runs.h5")
    fastrom.read_snapshots(tmp_path / "runs.h5").save(tmp_path / "runs.h5")
    fastrom.export_c(rom, tmp_path / "c")
    fastrom.export_fmu(rom, tmp_path / "rom.fmu")
    fastrom.export_paraview(fastrom.solve(rom, (0.8, 1.7)), tmp_path / "rom.pvd", every=100)
    assert {"rom", "runs.h5", "rom.c", "rom.fmu", "rom.pvd"} <= set(replaced)


def test_files_that_windows_hides_are_not_runs(tmp_path):
    for name in "cold", "warm":
        np.save(tmp_path / name, np.ones((3, 5)))
    (tmp_path / "Thumbs.db").touch()
    (tmp_path / "desktop.ini").touch()
    assert fastrom.read_snapshots(tmp_path, n_dofs=5).lengths.tolist() == [3, 3]
