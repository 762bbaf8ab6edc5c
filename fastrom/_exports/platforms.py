"""Which platform a compiled library is for, from its ELF, PE or Mach-O header."""

import struct
from typing import NamedTuple

ELF_MAGIC = b"\x7fELF"
PE_MAGIC = b"MZ"
MACH_O_MAGIC = b"\xcf\xfa\xed\xfe"
UNIVERSAL_MAGIC = b"\xca\xfe\xba\xbe"
ELF_LINUX_ABIS = (0, 3)  # System V and GNU
# ELF's are keyed by the class, which is 1 for 32 bits and 2 for 64, and the machine.
ELF_PROCESSORS = {(1, 3): "x86", (2, 62): "x86_64", (2, 183): "aarch64"}
PE_PROCESSORS = {0x014C: "x86", 0x8664: "x86_64", 0xAA64: "aarch64"}
MACH_O_PROCESSORS = {0x01000007: "x86_64", 0x0100000C: "aarch64"}
PAGE_BITS = 14  # A page of Apple silicon has 2**14 bytes.

SUFFIXES = {"linux": ".so", "windows": ".dll", "darwin": ".dylib"}
FMI_2_FOLDERS = {
    ("x86", "linux"): "linux32",
    ("x86_64", "linux"): "linux64",
    ("x86", "windows"): "win32",
    ("x86_64", "windows"): "win64",
    ("x86_64", "darwin"): "darwin64",
}


class Platform(NamedTuple):
    """A processor and an operating system, under the names that FMI 3 gives them."""

    processor: str
    system: str

    @property
    def is_in_fmi_2(self) -> bool:
        return self in FMI_2_FOLDERS

    @property
    def folder(self) -> str:
        return FMI_2_FOLDERS.get(self, f"{self.processor}-{self.system}")

    def member(self, identifier: str) -> str:
        """The place in an FMU of a library for this platform."""
        return f"binaries/{self.folder}/{identifier}{SUFFIXES[self.system]}"


def platform_of(library: bytes) -> Platform | None:
    """The platform that loads `library`, or None if it is not one that an FMU can name."""
    try:
        if library.startswith(ELF_MAGIC):
            return _platform(_elf_processor(library), "linux")
        if library.startswith(PE_MAGIC):
            return _platform(_pe_processor(library), "windows")
        if library.startswith(MACH_O_MAGIC):
            return _platform(_mach_o_processor(library), "darwin")
        if library.startswith(UNIVERSAL_MAGIC):
            return _platform(_universal_processor(library), "darwin")
    except struct.error:  # It ends inside its header.
        pass
    return None


def _platform(processor: str | None, system: str) -> Platform | None:
    return None if processor is None else Platform(processor, system)


def _elf_processor(library: bytes) -> str | None:
    """The processor of an ELF file, or None unless it is for Linux."""
    word_size, abi, machine = struct.unpack_from("<4xB2xB10xH", library)
    return ELF_PROCESSORS.get((word_size, machine)) if abi in ELF_LINUX_ABIS else None


def _pe_processor(library: bytes) -> str | None:
    (header_start,) = struct.unpack_from("<I", library, 0x3C)
    signature, machine = struct.unpack_from("<4sH", library, header_start)
    return PE_PROCESSORS.get(machine) if signature == b"PE\0\0" else None


def _mach_o_processor(library: bytes) -> str | None:
    (cpu_type,) = struct.unpack_from("<I", library, 4)
    return MACH_O_PROCESSORS.get(cpu_type)


def _universal_processor(library: bytes) -> str | None:
    """The processor of a universal binary.

    With a part for x86-64 it counts as that, since it serves every host that looks in darwin64.
    """
    (count,) = struct.unpack_from(">I", library, 4)
    cpu_types = {struct.unpack_from(">I", library, 8 + 20 * i)[0] for i in range(count)}
    return next((name for key, name in MACH_O_PROCESSORS.items() if key in cpu_types), None)


def universal(parts: list[bytes]) -> bytes:
    """Mach-O files for several processors as one, each starting on a page of its own."""
    page = 2**PAGE_BITS
    header = UNIVERSAL_MAGIC + struct.pack(">I", len(parts))
    body = b""
    for part in parts:
        processor = struct.unpack_from("<II", part, 4)
        header += struct.pack(">5I", *processor, page + len(body), len(part), PAGE_BITS)
        body += part + bytes(-len(part) % page)
    return header.ljust(page, b"\0") + body
