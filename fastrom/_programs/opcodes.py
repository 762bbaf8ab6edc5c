"""The numbers that stand for operations in programs and on the tape."""

import numpy as np

from .operations import OPERATIONS

# Any number of operands with constant weights, and a choice between two.
LINEAR, WHERE = 0, 1
CODES = {name: each.number for name, each in OPERATIONS.items()}
ADD, SUB, MUL, DIV, SQRT = (CODES[name] for name in ("ADD", "SUB", "MUL", "DIV", "SQRT"))
# On the tape only.
CONSTANT, LEAF = 254, 255
# By number. It is 0 for a number that is no operation, and for a linear node.
OPERANDS = np.zeros(LEAF + 1, dtype=np.int64)
OPERANDS[[WHERE, *CODES.values()]] = [3, *(len(each.derivatives) for each in OPERATIONS.values())]

# What a node depends on, at the most.
NOTHING, PARAMETERS, TIME, STATE = range(4)
