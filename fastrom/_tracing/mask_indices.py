"""The indices of a traced mask, which are known only as that mask."""

from typing import Any, NoReturn

from .handlers import RefusalError

UNKNOWN_SIZE = (
    "a boolean mask that depends on x, t or mu selects a varying number of entries; assign them "
    "back under the same mask, as in f[m] = g(x[m]), or use np.where"
)


class MaskIndices:
    """One of the arrays that `np.nonzero(mask)` gives. It can index, and nothing else."""

    def __init__(self, mask: Any, axis: int) -> None:
        self.mask = mask
        self.axis = axis

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise RefusalError(UNKNOWN_SIZE)

    __array__ = __len__ = __iter__ = __getitem__ = __bool__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __eq__ = __ne__ = _refuse
    size = shape = property(_refuse)


def nonzero(values: Any) -> tuple[MaskIndices, ...]:
    """`np.nonzero` of a traced array."""
    mask = values != 0
    return tuple(MaskIndices(mask, axis) for axis in range(mask.ndim))


def with_masks(index: tuple[Any, ...]) -> tuple[Any, ...]:
    """The same index, with each full set of `MaskIndices` replaced by its mask."""
    for first, part in enumerate(index):
        if isinstance(part, MaskIndices):
            end = first + part.mask.ndim
            group = index[first:end]
            axes = [each.axis for each in group if getattr(each, "mask", None) is part.mask]
            if axes != list(range(part.mask.ndim)):
                raise RefusalError(UNKNOWN_SIZE)
            return (*index[:first], part.mask, *with_masks(index[end:]))
    return index
