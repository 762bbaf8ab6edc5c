"""The arrays of an XDMF file: in the text, in HDF5 or in raw binary files."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from fastrom._support.errors import FileFormatError
from fastrom._support.paths import check_size

ORIGIN = "fastrom-folder"  # an attribute of ours: the folder of the file that an item came from
KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
BYTE_ORDERS = {"big": ">", "little": "<"}


def named_file(name: str, folders: Iterable[Path]) -> Path | None:
    """The first that exists. The name may have been written on Windows."""
    places = (folder / each for folder in folders for each in (name, name.replace("\\", "/")))
    return next((place.resolve() for place in places if place.is_file()), None)


def setting(element: Element, *names: str, default: str = "") -> str:
    """An attribute that has had several names, in lower case."""
    found = (element.attrib[name] for name in names if name in element.attrib)
    return next(found, default).strip().lower()


class DataItems:
    """Reads the items of the file at `path`."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self.path = path
        self._max_bytes = max_bytes

    def gather(self, grid: Element, target: Path) -> None:
        """Write the arrays of `grid` to the HDF5 file `target`, and point its items there."""
        import h5py  # slow to import

        with h5py.File(target, "w") as file:
            for number, item in enumerate(list(_arrays_in(grid))):
                values = file[str(number)] = self.values(item)
                item.clear()
                item.text = f"{target.name}:/{number}"
                item.set("Format", "HDF")
                item.set("Dimensions", " ".join(map(str, values.shape)))
                item.set("NumberType", "Float" if values.dtype.kind == "f" else "Int")
                item.set("Precision", str(values.itemsize))

    def digest(self, element: Element) -> tuple[bytes, ...]:
        """Equal for elements that hold the same values, even in two datasets."""
        arrays = (self.values(item).astype(float) for item in _arrays_in(element))
        return tuple(hashlib.sha256(array.tobytes()).digest() for array in arrays)

    def values(self, item: Element) -> np.ndarray:
        """In the declared shape, as floating-point numbers or as 64-bit integers."""
        if _item_type(item) == "uniform":
            with self._stored(item) as stored:
                values = self._shaped(item, stored[()])
            declared = self._dtype(item)
        else:
            values = self._shaped(item, self._slice(item))
            declared = self._dtype(item.findall("DataItem")[1])
        if declared.kind != "f":
            return values.astype(np.int64)
        # FEniCS, for one, leaves out the precision of its doubles.
        return values.astype(np.promote_types(values.dtype, np.float32).newbyteorder("="))

    def times(self, item: Element) -> np.ndarray:
        """Text keeps all of its digits, and a list may have more or fewer than it declares."""
        if _item_type(item) == "uniform" and setting(item, "Format", default="XML") == "xml":
            return self.numbers(_text(item))
        return self.values(item)

    def dimensions(self, element: Element, *other_names: str) -> list[int] | None:
        sizes = setting(element, "Dimensions", *other_names).split()
        if not all(size.isdecimal() for size in sizes):
            raise self.error(
                f"has Dimensions={' '.join(sizes)!r:.80}; give whole numbers with spaces between"
            )
        return [int(size) for size in sizes] or None

    def numbers(self, text: str) -> np.ndarray:
        words = text.replace("D", "E").replace("d", "e").split()  # Fortran's exponents
        try:
            return np.array(words, dtype=float)
        except ValueError as error:
            raise self.error(
                f"has text among its numbers ({error!s:.120}); write them with decimal points, "
                "and with spaces between them"
            ) from error

    def error(self, complaint: str) -> FileFormatError:
        return FileFormatError(f"{self.path} {complaint}")

    def _shaped(self, item: Element, values: Any) -> np.ndarray:
        values = np.atleast_1d(values)
        shape = self.dimensions(item) or values.shape
        if values.size != math.prod(shape) or values.size == 0:
            raise self.error(
                f"declares {math.prod(shape)} values where {_text(item)!r:.80} has {values.size}; "
                "write it again"
            )
        return values.reshape(shape)

    def _slice(self, item: Element) -> np.ndarray:
        """The first inner item has a row of starts, one of strides and one of counts."""
        inner = item.findall("DataItem")
        if _item_type(item) != "hyperslab" or len(inner) != 2 or len(inner[1]):
            raise self.error(
                f"has a DataItem of the type {_item_type(item)!r} that fastrom cannot read; write "
                "it as a plain array, or as a HyperSlab of one"
            )
        selection = self.values(inner[0]).astype(np.int64).reshape(3, -1).T
        ranges = [slice(start, start + stride * n, stride) for start, stride, n in selection]
        with self._stored(inner[1]) as stored:
            if stored.ndim != len(ranges):
                stored = self._shaped(inner[1], stored[()])
            values = stored[tuple(ranges)]
        if values.shape != tuple(selection[:, 2]):
            raise self.error(
                f"has a HyperSlab that reaches outside {_text(inner[1])!r:.80}; write it again"
            )
        return values

    @contextmanager
    def _stored(self, item: Element) -> Iterator[Any]:
        """An array, or an HDF5 dataset of which a part can be read alone."""
        kind = setting(item, "Format", default="XML")
        if kind == "xml":
            values = self.numbers(_text(item))
            is_single = self._dtype(item) == np.float32
            yield values.astype(np.float32) if is_single else values
        elif kind == "binary":
            yield self._binary(item)
        elif kind in ("hdf", "hdf5", "h5"):
            import h5py

            name, _, place = map(str.strip, _text(item).rpartition(":"))
            with h5py.File(self._file(name or place, item), "r") as file:
                dataset = file.get(place)
                if not isinstance(dataset, h5py.Dataset):
                    raise self.error(
                        f"names the dataset {place!r:.80}, which is not in {name}; write both again"
                    )
                # What is really in the file is no danger.
                limit = max(self._max_bytes, file.id.get_filesize())
                check_size(math.prod(dataset.shape) * dataset.dtype.itemsize, limit, self.path)
                yield dataset
        else:
            raise self.error(f"has data in the format {kind!r}; write it as XML, HDF or Binary")

    def _binary(self, item: Element) -> np.ndarray:
        source = self._file(_text(item), item)
        dtype = self._dtype(item).newbyteorder(BYTE_ORDERS.get(setting(item, "Endian"), "="))  # type: ignore[arg-type]
        if setting(item, "Compression", default="raw") != "raw":
            raise self.error(f"keeps compressed data in {source}; write it raw, or as HDF")
        start = int(item.get("Seek", 0))
        held = max(source.stat().st_size - start, 0) // dtype.itemsize
        count = min(math.prod(self.dimensions(item) or [held]), held)
        return np.fromfile(source, dtype, count, offset=start)

    def _dtype(self, item: Element) -> np.dtype:
        name = setting(item, "NumberType", "DataType", default="float")
        size = "1" if name.endswith("char") else setting(item, "Precision", default="4")
        if name not in KINDS or size not in ("1", "2", "4", "8"):
            raise self.error(
                f"has numbers of the type {name!r} and the precision {size!r}; write Float, Int, "
                "UInt, Char or UChar, of 1, 2, 4 or 8 bytes"
            )
        return np.dtype(KINDS[name] + size)

    def _file(self, name: str, item: Element) -> Path:
        # VTK looks beside the main file. An included file may mean its own folder.
        found = named_file(name, [self.path.parent, Path(item.attrib[ORIGIN])])
        if found is None:
            raise self.error(f"keeps data in {name!r:.120}, which does not exist; put it back")
        return found


def _text(item: Element) -> str:
    return (item.text or "").strip()


def _item_type(item: Element) -> str:
    return setting(item, "ItemType", "Type", default="uniform")


def _arrays_in(element: Element) -> Iterator[Element]:
    """A function of other items is left to VTK."""
    for child in element:
        if child.tag == "DataItem" and _item_type(child) != "function":
            yield child
        else:
            yield from _arrays_in(child)
