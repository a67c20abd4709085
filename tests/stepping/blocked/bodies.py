"""Meshes with submeshes, and the L1 equations on them as DOLFINx alone evaluates them."""

import math
from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh

import fracfem

COMM = MPI.COMM_WORLD


class Part:
    """A submesh with its map, and the parent's measure over it."""

    def __init__(self, parent, measure, where):
        dim = parent.topology.dim - (measure != "dx")
        entities = np.sort(mesh.locate_entities(parent, dim, where))
        self.parent = parent
        self.mesh, self.map = mesh.create_submesh(parent, dim, entities)[:2]
        tags = mesh.meshtags(parent, dim, entities, 1)
        self.measure = ufl.Measure(measure, parent, subdomain_data=tags)(1)
        self.dx = ufl.Measure("dx", self.mesh)


@cache
def strip():
    """A long body, so that on several ranks some hold nothing of its ends."""
    return mesh.create_rectangle(COMM, [[0, 0], [1, 0.25]], [12, 2])


@cache
def wall():
    return Part(strip(), "ds", lambda x: np.isclose(x[0], 0))


def field(body, element=("Lagrange", 1), values=None):
    """An unknown and its test function."""
    V = fem.functionspace(body, element)
    u = fem.Function(V)
    if values is not None:
        u.interpolate(values)
    return u, ufl.TestFunction(V)


def largest(values):
    return max(COMM.allgather(np.abs(values).max(initial=0.0)))


def gap(u, formula):
    """The largest difference at the nodes, ghosts too."""
    return largest(u.x.array - formula(u.function_space.tabulate_dof_coordinates().T))


def facets(body, where):
    return mesh.locate_entities_boundary(body, body.topology.dim - 1, where)


def l1_defect(forms, unknowns, maps, *, held=None, bcs=(), **options):
    """Take four steps, and return how far each block is from the last one's L1 equations.

    `forms(D, t)` gives the blocks, with D for `Caputo`. The defect is a share of the residual
    that the state before that step leaves. The rows `held`, by block, do not count.
    """
    times, t = np.array([0, 0.1, 0.3, 0.4, 0.7]), fem.Constant(unknowns[0].function_space.mesh, 0.0)
    problem = fracfem.Problem(forms(fracfem.Caputo, t), unknowns, bcs, t, entity_maps=maps)
    states = [{u: u.copy() for u in unknowns}]
    for _ in fracfem.march(problem, times.tolist(), tolerance=1e-11, **options):
        states.append({u: u.copy() for u in unknowns})

    def derivative(w, alpha):
        weights = -np.diff((times[-1] - times) ** (1 - alpha)) / np.diff(times)
        values = [*(ufl.replace(w, state) for state in states[:-1]), w]
        terms = [float(a) * (values[k + 1] - values[k]) for k, a in enumerate(weights)]
        return sum(terms[1:], terms[0]) / math.gamma(2 - alpha)

    blocks = [_compiled(form, maps) for form in forms(derivative, float(times[-1]))]
    sizes = []
    for state in (states[-2], states[-1]):
        for u in unknowns:
            u.x.array[:] = state[u].x.array
        sizes.append([_size(block, (held or {}).get(k, [])) for k, block in enumerate(blocks)])
    return np.divide(sizes[1], sizes[0]).max()


def _compiled(form, maps):
    meshes = [[i for i in form.integrals() if i.ufl_domain() == d] for d in form.ufl_domains()]
    return [fem.form(ufl.Form(integrals), entity_maps=maps) for integrals in meshes]


def _size(forms, held):
    rows = fem.assemble_vector(forms[0])
    for form in forms[1:]:
        fem.assemble_vector(rows.array, form)
    rows.scatter_reverse(la.InsertMode.add)
    rows.scatter_forward()
    rows.array[held] = 0
    return largest(rows.array)
