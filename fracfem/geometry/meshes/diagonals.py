"""The diagonal along which to cut a tetrahedron, so that its children keep their shape.

Halving the edges leaves an octahedron in the middle. Both gmsh and `reference.CHILDREN` cut it from
the middle of edge 02 to that of edge 13. Cells stay well shaped, however often they are cut, if
their vertices are first put in an order that makes this the shortest of the three diagonals.
"""

import numpy as np

TURNS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])  # each keeps the orientation
TIE = 1e-4  # of diagonals that are equal to within this share the first is taken, in any unit


def best_turns(x: np.ndarray) -> np.ndarray:
    """Choose a row of TURNS for each tetrahedron, given as (cell, vertex, axis)."""
    diagonals = (x[:, a] - x[:, b] + (x[:, c] - x[:, d]) for a, b, c, d in TURNS)
    lengths = np.array([np.linalg.norm(diagonal, axis=1) for diagonal in diagonals])
    return (lengths <= (1 + TIE) * lengths.min(axis=0)).argmax(axis=0)
