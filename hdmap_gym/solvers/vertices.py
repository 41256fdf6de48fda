"""The columns of a hull. It is an array with a row for each vertex, starting from "nobody".

MONEY, SUCCESS, FAIL and PAY are those of the vertex's action, as in `core.model`. SLOPE is that of
the edge into the vertex: its extra pay over its extra success.
"""

MONEY, SUCCESS, FAIL, PAY, SLOPE = range(5)
SAME = 4e-15  # relative difference within which two points, or two slopes, are one
