"""What the names of columns, variables and files mean. The patterns are for `fullmatch`."""

import re
from collections.abc import Iterable

# An optional unit after a name: " (s)" or "[m]".
UNIT = r"\s*([\[(].*[\])])?"
# "t", "Time (s)" or Fluent's "flow-time". A capital T alone is more often a temperature.
TIME = re.compile(
    r"(t|(?i:times?|(flow|solution|physical|sim|simulation)[-_ ]?time|time[-_ ]?(value|s|sec))|t_s)"
    + UNIT
)
# A column that numbers the rows: Fluent's "Time Step", "node_id", or pandas' "Unnamed: 0".
COUNTER = re.compile(
    r"(?i)(time[-_ ]?)?step|iter(ation)?|index|(node|cell|point)[-_ ]?(number|id)|vtk\w+|unnamed: 0"
)
# What can only be a coordinate: "x-coordinate", or ParaView's "Points:0" and "arc_length".
CLEAR_COORDINATE = re.compile(
    r"(?i)(points?[:_][012]|[xyz][-_ ]?coord\w*|coord\w*[-_ :]?[xyz012]|arc_length)" + UNIT
)
# Those, and names such as "x". In a table of snapshots by rows, these are as likely to be unknowns.
COORDINATE = re.compile(
    rf"{CLEAR_COORDINATE.pattern}|([xyzr]|position|lat(itude)?|lon(gitude)?){UNIT}"
)
# An axis that counts runs, in netCDF or xarray.
RUN = re.compile(
    r"(?i)(run|case|sample|member|ensemble|reali[sz]ation|trajectory|simulation|mu|param(eter)?)"
    r"s?([-_ ]?(id|number))?"
)
# An array of the mesh, which a solver may store beside its results.
MESH_PART = re.compile(
    r"(?i)(.*/)?(mesh\w*(/.*)?|geometry|topology|coord\w*|points|nodes|vertices|cells|elements"
    r"|connectivity|triangles|faces)"
)
# A number within a name. A hyphen is its sign only after "_" or "=": t_-0.5, but not run-3.
_DECIMAL = re.compile(r"((?:(?<![^\W_])(?<=[_=])-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
_INTEGER = re.compile(r"(\d+)")


def template(name: str) -> str:
    """The name with "#" for each of its numbers, which the members of a series share."""
    return _DECIMAL.sub("#", name)


def in_numeric_order(names: Iterable[str]) -> list[str]:
    """The names, sorted by the values of the numbers in them.

    0.25 comes before 0.5, unless 0.1 and 0.10 are both there and so must be counters.
    """
    names = list(names)
    keys = {name: _sort_key(name, _DECIMAL) for name in names}
    if len(set(keys.values())) < len(keys):
        keys = {name: _sort_key(name, _INTEGER) for name in names}
    return sorted(names, key=keys.__getitem__)


def _sort_key(name: str, number: re.Pattern[str]) -> tuple[str | float, ...]:
    """The name as text and numbers in turn."""
    return tuple(float(part) if i % 2 else part for i, part in enumerate(number.split(name)))
