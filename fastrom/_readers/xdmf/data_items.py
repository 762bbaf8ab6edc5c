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
# NumPy's codes for XDMF's NumberType and Endian.
KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
BYTE_ORDERS = {"big": ">", "little": "<"}


def named_file(name: str, folders: Iterable[Path]) -> Path | None:
    """The file of this name in the first folder that has one, or None."""
    for folder in folders:
        for spelling in name, name.replace("\\", "/"):  # It may have been written on Windows.
            if (folder / spelling).is_file():
                return (folder / spelling).resolve()
    return None


def setting(element: Element, *names: str, default: str = "") -> str:
    """The value of an XML attribute in lower case, under the first of the names it has had."""
    values = (element.attrib[name] for name in names if name in element.attrib)
    return next(values, default).strip().lower()


class DataItems:
    """The reader of the DataItem elements in the file at `path`. Each describes one array."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self.path = path
        self._max_bytes = max_bytes

    def move_to_hdf5(self, grid: Element, target: Path) -> None:
        """Write the arrays of `grid` to the HDF5 file `target`, and point its items there."""
        import h5py  # slow to import

        with h5py.File(target, "w") as file:
            for number, item in enumerate(list(_arrays_in(grid))):
                values = self.values(item)
                file[str(number)] = values
                item.clear()
                item.text = f"{target.name}:/{number}"
                item.set("Format", "HDF")
                item.set("Dimensions", " ".join(map(str, values.shape)))
                item.set("NumberType", "Float" if values.dtype.kind == "f" else "Int")
                item.set("Precision", str(values.itemsize))

    def digest(self, element: Element) -> tuple[bytes, ...]:
        """Hashes of the arrays within an element. They are equal for equal values in any format."""
        arrays = (self.values(item).astype(float) for item in _arrays_in(element))
        return tuple(hashlib.sha256(array.tobytes()).digest() for array in arrays)

    def values(self, item: Element) -> np.ndarray:
        """An item's array in its declared shape, as floating-point numbers or 64-bit integers."""
        if _item_type(item) == "uniform":
            with self._stored(item) as stored:
                values = self._shaped(item, stored[()])
            declared = self._dtype(item)
        else:
            values = self._shaped(item, self._hyperslab(item))
            declared = self._dtype(item.findall("DataItem")[1])
        if declared.kind != "f":
            return values.astype(np.int64)
        # FEniCS, for one, leaves out the precision of its doubles.
        return values.astype(np.promote_types(values.dtype, np.float32).newbyteorder("="))

    def times(self, item: Element) -> np.ndarray:
        """The times in an item.

        Unlike other text, they keep all their digits, and may be more or fewer than is declared.
        """
        if _item_type(item) == "uniform" and setting(item, "Format", default="XML") == "xml":
            return self.numbers(_text(item))
        return self.values(item)

    def dimensions(self, element: Element, *other_names: str) -> list[int] | None:
        """The sizes in an element's Dimensions, or in an attribute of `other_names`, if any."""
        sizes = setting(element, "Dimensions", *other_names).split()
        if not all(size.isdecimal() for size in sizes):
            raise self.error(
                f"has Dimensions={' '.join(sizes)!r:.80}; give whole numbers with spaces between"
            )
        return [int(size) for size in sizes] or None

    def numbers(self, text: str) -> np.ndarray:
        """The numbers in a text, as a vector."""
        words = text.replace("D", "E").replace("d", "e").split()  # Fortran's exponents
        try:
            return np.array(words, dtype=float)
        except ValueError as error:
            raise self.error(
                f"has text among its numbers ({error!s:.120}); write them with decimal points, "
                "and with spaces between them"
            ) from error

    def error(self, complaint: str) -> FileFormatError:
        """An error whose message is the file's path and then `complaint`."""
        return FileFormatError(f"{self.path} {complaint}")

    def _shaped(self, item: Element, values: Any) -> np.ndarray:
        """The values in the shape that the item declares. Another size is an error."""
        values = np.atleast_1d(values)
        shape = self.dimensions(item) or values.shape
        if values.size != math.prod(shape) or values.size == 0:
            raise self.error(
                f"declares {math.prod(shape)} values where {_text(item)!r:.80} has {values.size}; "
                "write it again"
            )
        return values.reshape(shape)

    def _hyperslab(self, item: Element) -> np.ndarray:
        """The part of an array that a HyperSlab selects.

        It has two items: a selection, whose rows are starts, strides and counts, and the array.
        """
        inner = item.findall("DataItem")
        if _item_type(item) != "hyperslab" or len(inner) != 2 or len(inner[1]):
            raise self.error(
                f"has a DataItem of the type {_item_type(item)!r} that fastrom cannot read; write "
                "it as a plain array, or as a HyperSlab of one"
            )
        selection_item, array_item = inner
        starts, strides, counts = self.values(selection_item).astype(np.int64).reshape(3, -1)
        slices = tuple(map(slice, starts, starts + strides * counts, strides))
        with self._stored(array_item) as stored:
            if stored.ndim != len(slices):
                stored = self._shaped(array_item, stored[()])
            values = stored[slices]
        if values.shape != tuple(counts):
            raise self.error(
                f"has a HyperSlab that reaches outside {_text(array_item)!r:.80}; write it again"
            )
        return values

    @contextmanager
    def _stored(self, item: Element) -> Iterator[Any]:
        """An item's values as stored: an array, or an HDF5 dataset, which can be read in part."""
        kind = setting(item, "Format", default="XML")
        if kind == "xml":
            values = self.numbers(_text(item))
            is_single = self._dtype(item) == np.float32
            yield values.astype(np.float32) if is_single else values
        elif kind == "binary":
            yield self._binary(item)
        elif kind in ("hdf", "hdf5", "h5"):
            import h5py

            # The text is "results.h5:/group/dataset".
            file_name, _, key = map(str.strip, _text(item).rpartition(":"))
            with h5py.File(self._file(file_name or key, item), "r") as file:
                dataset = file.get(key)
                if not isinstance(dataset, h5py.Dataset):
                    raise self.error(
                        f"names the dataset {key!r:.80}, which is not in {file_name}; write both "
                        "again"
                    )
                # What is really in the file is no danger.
                limit = max(self._max_bytes, file.id.get_filesize())
                check_size(math.prod(dataset.shape) * dataset.dtype.itemsize, limit, self.path)
                yield dataset
        else:
            raise self.error(f"has data in the format {kind!r}; write it as XML, HDF or Binary")

    def _binary(self, item: Element) -> np.ndarray:
        """The declared number of values from a raw file, or as many as it holds if fewer."""
        source = self._file(_text(item), item)
        byte_order: Any = BYTE_ORDERS.get(setting(item, "Endian"), "=")
        dtype = self._dtype(item).newbyteorder(byte_order)
        if setting(item, "Compression", default="raw") != "raw":
            raise self.error(f"keeps compressed data in {source}; write it raw, or as HDF")
        start = int(item.get("Seek", 0))
        n_in_file = max(source.stat().st_size - start, 0) // dtype.itemsize
        shape = self.dimensions(item)
        count = min(math.prod(shape), n_in_file) if shape else n_in_file
        return np.fromfile(source, dtype, count, offset=start)

    def _dtype(self, item: Element) -> np.dtype:
        """The type of number that an item declares, with XDMF's default of 4-byte floats."""
        name = setting(item, "NumberType", "DataType", default="float")
        size = "1" if name.endswith("char") else setting(item, "Precision", default="4")
        if name not in KINDS or size not in ("1", "2", "4", "8"):
            raise self.error(
                f"has numbers of the type {name!r} and the precision {size!r}; write Float, Int, "
                "UInt, Char or UChar, of 1, 2, 4 or 8 bytes"
            )
        return np.dtype(KINDS[name] + size)

    def _file(self, name: str, item: Element) -> Path:
        """The file of data that an item names."""
        # VTK looks beside the main file. An included file may mean its own folder.
        file = named_file(name, [self.path.parent, Path(item.attrib[ORIGIN])])
        if file is None:
            raise self.error(f"keeps data in {name!r:.120}, which does not exist; put it back")
        return file


def _text(item: Element) -> str:
    return (item.text or "").strip()


def _item_type(item: Element) -> str:
    return setting(item, "ItemType", "Type", default="uniform")


def _arrays_in(element: Element) -> Iterator[Element]:
    """The items within an element that are arrays. A Function of such items is left to VTK."""
    for child in element:
        if child.tag == "DataItem" and _item_type(child) != "function":
            yield child
        else:
            yield from _arrays_in(child)
