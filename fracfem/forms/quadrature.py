"""Fixing the quadrature rule of each term, as UFL and FFCx would for the whole form.

They give one rule to all the terms on the same part of the mesh with the same metadata. Once a form
is split, each piece would get an estimate of its own, so the rules are written out beforehand.
"""

from collections.abc import Hashable

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.utils.sorting import canonicalize_metadata

from fracfem.forms.blocked.joined import JoinedSpace
from fracfem.forms.blocked.separating import in_parts
from fracfem.forms.traversal import arguments_in


def with_fixed_rules(form: ufl.Form, *, shared: bool = True) -> list[ufl.Integral]:
    """Return the integrals of an expanded form, each with its rule in its metadata.

    Unless rules are `shared`, each follows from its own term alone, as in the first release.
    """
    integrals = [
        integral.reconstruct(subdomain_id=part)
        for integral in form.integrals()
        for part in _parts_of(integral)
    ]
    groups: dict[Hashable, list[ufl.Integral]] = {}
    for place, integral in enumerate(integrals):
        where = (integral.ufl_domain(), integral.integral_type(), integral.subdomain_id())
        test = frozenset(arguments_in(_as_compiled(integral).integrand()))
        key = (*where, test, canonicalize_metadata(integral.metadata())) if shared else place
        groups.setdefault(key, []).append(integral)
    return [
        integral.reconstruct(metadata=rule)
        for group in groups.values()
        for rule in [_rule_of(list(map(_as_compiled, group)), counts_geometry=shared)]
        for integral in group
    ]


def _as_compiled(integral: ufl.Integral) -> ufl.Integral:
    """Return an integral in the elements of its own blocks, if it is in joined functions."""
    integrand = integral.integrand()
    if any(isinstance(v.ufl_function_space(), JoinedSpace) for v in arguments_in(integrand)):
        return integral.reconstruct(integrand=in_parts(integrand))
    return integral


def _parts_of(integral: ufl.Integral) -> tuple[int | str, ...]:
    parts = integral.subdomain_id()
    return parts if isinstance(parts, tuple) else (parts,)


def _rule_of(group: list[ufl.Integral], *, counts_geometry: bool) -> dict[str, object]:
    """Return the metadata that spell out the one quadrature rule of these integrals."""
    metadata = dict(group[0].metadata())
    for integral in group:
        for element in extract_elements(integral):
            if element.has_custom_quadrature:  # a quadrature element imposes its own points
                points, weights = element.custom_quadrature()
                metadata.update(
                    quadrature_rule="custom", quadrature_points=points, quadrature_weights=weights
                )
    # To the form compiler, a negative degree also asks for the estimate.
    if metadata.get("quadrature_rule") != "custom" and metadata.get("quadrature_degree", -1) < 0:
        degree = max(np.max(estimate_total_polynomial_degree(i.integrand())) for i in group)
        if counts_geometry:  # the size of a cell that is not affine varies over it
            degree += np.max(compute_integrand_scaling_factor(group[0])[1])
        metadata["quadrature_degree"] = int(degree)
    return metadata
