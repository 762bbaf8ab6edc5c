"""The numbers that stand for operations in programs and on the tracer's tape."""

import numpy as np

from .operations import OPERATIONS

# Two kinds of node are not in the table of operations.
LINEAR = 0  # a sum of any number of operands, with constant weights
WHERE = 1  # the second operand where the first is not 0, and otherwise the third

CODES = {name: operation.number for name, operation in OPERATIONS.items()}
ADD = CODES["ADD"]
SUB = CODES["SUB"]
MUL = CODES["MUL"]
DIV = CODES["DIV"]
SQRT = CODES["SQRT"]

# On the tape only.
CONSTANT = 254
LEAF = 255  # t, or an entry of mu, the inputs or the state

# The count of operands for each number. It is 0 for LINEAR, and for a number that is no operation.
OPERANDS = np.zeros(LEAF + 1, dtype=np.int64)
OPERANDS[WHERE] = 3
OPERANDS[list(CODES.values())] = [len(operation.derivatives) for operation in OPERATIONS.values()]

# What a node depends on. Each of these may include those before it.
NOTHING, PARAMETERS, TIME, STATE = range(4)
