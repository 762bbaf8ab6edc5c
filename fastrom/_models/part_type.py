"""The type of one part of a simulator's state, which a flat float64 vector does not record."""

from typing import Any, Literal, NamedTuple

import numpy as np

Holder = Literal["array", "Fortran array", "NumPy scalar", "Python number"]

# Under a mask, a value this large is a marker such as NumPy's 1e20, and not a quantity.
SMALLEST_MARKER = 1e19
PYTHON_NUMBERS = (bool, int, float, complex)


class PartType(NamedTuple):
    """How the simulator holds a part: its dtype, its container and its mask."""

    dtype: np.dtype
    holder: Holder
    masked: np.ma.MaskedArray | None = None  # a copy of the part, if it is a masked array

    @staticmethod
    def of(part: Any) -> "PartType":
        """The type of an array, a number or a list, as the simulator returned it."""
        if isinstance(part, np.ndarray):
            holder: Holder = "Fortran array" if part.flags.fnc else "array"
            masked = part.copy() if isinstance(part, np.ma.MaskedArray) else None
            return PartType(part.dtype, holder, masked)
        values = np.asarray(part)
        if isinstance(part, np.generic):
            return PartType(values.dtype, "NumPy scalar")
        if isinstance(part, PYTHON_NUMBERS):
            return PartType(values.dtype, "Python number")
        if isinstance(part, list | tuple) and values.dtype.kind in "iu":
            # A list does not truncate what is assigned to it, so its array must not.
            return PartType(np.dtype(float), "array")
        return PartType(values.dtype, "array")

    @property
    def is_whole(self) -> bool:
        """Whether it holds booleans or integers."""
        return self.dtype.kind in "biu"

    @property
    def is_double(self) -> bool:
        """Whether it is an unmasked part in double precision."""
        return self.dtype.char in "dD" and self.masked is None

    @property
    def mask(self) -> np.ndarray | None:
        """The entries that are masked, or None if there are none."""
        if self.masked is None or not np.ma.is_masked(self.masked):
            return None
        return np.ma.getmaskarray(self.masked)

    def widened_for(self, values: np.ndarray) -> "PartType":
        """This type, or its double-precision form if it would round `values`."""
        if self.dtype == values.dtype or np.array_equal(self._rounded(values), values):
            return self
        return self._replace(dtype=values.dtype)

    def make(self, values: np.ndarray) -> Any:
        """A new part of this type, from an array in double precision."""
        part = self._rounded(values)
        if self.masked is not None:
            np.copyto(part, self.masked.data, casting="unsafe", where=markers(self.masked))
            return np.ma.array(
                part,
                mask=np.copy(self.masked.mask),
                fill_value=self.masked.fill_value,
                hard_mask=self.masked.hardmask,
            )
        if self.holder == "NumPy scalar":
            return part[()]
        if self.holder == "Python number":
            return part.item()
        return part

    def _rounded(self, values: np.ndarray) -> np.ndarray:
        """A copy in this dtype. States from a basis are only near whole numbers."""
        if self.dtype.kind != "c":
            values = values.real
        if self.dtype.kind == "b":
            values = values > 0.5
        elif self.is_whole:
            limits = np.iinfo(self.dtype)
            values = np.rint(values).clip(limits.min, limits.max)
        return np.array(values, self.dtype, order="F" if self.holder == "Fortran array" else "C")


PartTypes = tuple[PartType, ...]  # one for each part of a state


def in_floats(types: PartTypes) -> PartTypes:
    """`types`, with float64 in the place of booleans and integers."""
    return tuple(
        part_type._replace(dtype=np.dtype(float)) if part_type.is_whole else part_type
        for part_type in types
    )


def markers(part: np.ma.MaskedArray) -> np.ndarray:
    """The masked entries that hold NaN, infinity or a huge marker. A flat state has 0 there."""
    is_ordinary = np.abs(part.data) < np.float64(SMALLEST_MARKER)
    return np.ma.getmaskarray(part) & ~is_ordinary
