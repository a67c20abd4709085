"""The terms on the right-hand side of a case's equation, one to a file.

A term is a function that takes the case's `Setting` and returns a `Load`: its part of the weak
form, which is 0 if the case has no such term. Every model takes all that are listed here.
"""

from fracfem.cases.terms.boundary_flux import boundary_flux
from fracfem.cases.terms.source import source

TERMS = (source, boundary_flux)
