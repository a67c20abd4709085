"""What the coefficients of a finite element mean."""

import basix
from ufl.finiteelement import AbstractFiniteElement


def is_nodal(element: AbstractFiniteElement) -> bool:
    """Tell whether a UFL element is scalar, and its coefficients are its values at nodes.

    Coefficients that are all 1 then give the constant 1. The element's name does not tell: Basix
    calls its Legendre and Bernstein bases "P" too.
    """
    if element.reference_value_shape or element.is_mixed or element.is_quadrature:
        return False
    try:
        inner = element.basix_element
    except NotImplementedError:  # a real element has none
        return False
    if inner.map_type != basix.MapType.identity or inner.interpolation_nderivs:
        return False
    return bool(inner.interpolation_is_identity) and inner.embedded_subdegree >= 0
