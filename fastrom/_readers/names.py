"""What the names of columns, variables and files mean."""

import re
from collections.abc import Iterable

UNIT = r"\s*([\[(].*[\])])?"
# A capital T alone is more often a temperature.
TIME = re.compile(
    r"(t|(?i:times?|(flow|solution|physical|sim|simulation)[-_ ]?time|time[-_ ]?(value|s|sec))|t_s)"
    + UNIT
)
COUNTER = re.compile(
    r"(?i)(time[-_ ]?)?step|iter(ation)?|index|(node|cell|point)[-_ ]?(number|id)|vtk\w+|unnamed: 0"
)
CLEAR_COORDINATE = re.compile(
    r"(?i)(points?[:_][012]|[xyz][-_ ]?coord\w*|coord\w*[-_ :]?[xyz012]|arc_length)" + UNIT
)
# In a table of snapshots by rows, these are as likely to be unknowns.
COORDINATE = re.compile(
    rf"{CLEAR_COORDINATE.pattern}|([xyzr]|position|lat(itude)?|lon(gitude)?){UNIT}"
)
RUN = re.compile(
    r"(?i)(run|case|sample|member|ensemble|reali[sz]ation|trajectory|simulation|mu|param(eter)?)"
    r"s?([-_ ]?(id|number))?"
)
MESH_PART = re.compile(
    r"(?i)(.*/)?(mesh\w*(/.*)?|geometry|topology|coord\w*|points|nodes|vertices|cells|elements"
    r"|connectivity|triangles|faces)"
)
_DECIMAL = re.compile(r"((?:(?<![^\W_])(?<=[_=])-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
_INTEGER = re.compile(r"(\d+)")


def template(name: str) -> str:
    """The name without its numbers, which the members of a series share."""
    return _DECIMAL.sub("#", name)


def in_numeric_order(names: Iterable[str]) -> list[str]:
    """0.25 comes before 0.5, unless 0.1 and 0.10 are both there and so must be counters."""
    names = list(names)
    for pattern in _DECIMAL, _INTEGER:
        keys = {
            name: tuple(
                float(part) if i % 2 else part for i, part in enumerate(pattern.split(name))
            )
            for name in names
        }
        if len(set(keys.values())) == len(keys):
            break
    return sorted(names, key=keys.__getitem__)
