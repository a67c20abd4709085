"""What the unknowns, the forms and the null space of a problem must be."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from fracfem.errors import InputError
from fracfem.forms.operators import Derivative
from fracfem.forms.traversal import integrands, nodes


def check_unknowns(unknowns: Sequence[fem.Function]) -> None:
    """Refuse unknowns that are not whole, distinct functions in double precision."""
    for u in unknowns or [None]:
        if not isinstance(u, fem.Function) or len(u.function_space.component()):
            raise InputError(
                "`u` must be a whole `dolfinx.fem.Function`, holding the initial data. For several "
                "fields, give a list of them, or one function on a `basix.ufl.mixed_element`."
            )
        if u.x.array.dtype != np.float64:
            raise InputError(f"fracfem works in float64, and `u` is {u.x.array.dtype}.")
    if len({id(u.x._cpp_object) for u in unknowns}) < len(unknowns):
        raise InputError("The list `u` holds one function twice. Make a Function for each unknown.")


def check_forms(forms: Sequence[ufl.Form], unknowns: Sequence[fem.Function]) -> None:
    """Refuse forms that are not a residual for each unknown, with a time derivative among them."""
    if len(forms) != len(unknowns):
        raise InputError(
            f"Problem takes a form for each unknown, and was given {len(forms)} form(s) and "
            f"{len(unknowns)} unknown(s). `ufl.extract_blocks(F)` makes the list of forms."
        )
    for number, (form, u) in enumerate(zip(forms, unknowns, strict=True)):
        _check_form(form, u, f"[{number}]" if len(forms) > 1 else "")
    parts = list(nodes(*(part for form in forms for part in integrands(form.integrals()))))
    if not any(isinstance(part, Derivative) for part in parts):
        raise InputError(
            "The form has no time derivative. Add `Caputo(u, alpha)` or "
            "`RiemannLiouville(u, order)`; `Caputo(u, 1)` is the ordinary one."
        )
    for part in (part for part in parts if isinstance(part, fem.Function)):
        if any(part is not u and part.x._cpp_object is u.x._cpp_object for u in unknowns):
            raise InputError("The form holds `u.sub(i)` or `u.split()`. Use `ufl.split(u)`.")


def null_parts(entry: object, unknowns: Sequence[fem.Function]) -> list[fem.Function | None]:
    """Return each unknown's part of an entry of `nullspace`, where None stands for 0."""

    def fits(part: object, u: fem.Function) -> bool:
        return isinstance(part, fem.Function) and part.function_space == u.function_space

    listed = isinstance(entry, list | tuple)
    parts = list(entry) if isinstance(entry, list | tuple) else [entry] * len(unknowns)
    found = [part if fits(part, u) else None for part, u in zip(parts, unknowns, strict=False)]
    count = sum(part is not None for part in found)
    wanted = sum(part is not None for part in parts) if listed else 1
    if len(parts) == len(unknowns) and count == wanted > 0:
        return found
    if len(unknowns) > 1:
        raise InputError(
            "With a list of unknowns, each entry of `nullspace` is a Function in the space of just "
            "one of them, or a list with a Function or None for each."
        )
    raise InputError(
        "`nullspace` takes a list of `dolfinx.fem.Function`s in the whole space of u. For a "
        "constant pressure, make `f = Function(W)` and interpolate 1 into `f.sub(1)`."
    )


def _check_form(form: ufl.Form, u: fem.Function, place: str) -> None:
    """Check the form of one unknown. `place` is its index in brackets, if there are several."""
    if form is None and place:
        raise InputError(f"`F{place}` is None, so u{place} has no equation. Give it one.")
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"`F{place}` must be a UFL form, but has the type {type(form).__name__}. Write one "
            "residual, with no `== 0`, and each term times a measure such as `ufl.dx`."
        )
    for integral in form.integrals():
        if integral.subdomain_id() != "everywhere" and integral.subdomain_data() is None:
            raise InputError(
                f"The form integrates over the part {integral.subdomain_id()} of a measure "
                "that has no tags. Make it as `ufl.Measure(..., subdomain_data=tags)`."
            )
    arguments = {p for p in nodes(*integrands(form.integrals())) if isinstance(p, ufl.Argument)}
    if any(argument.number() > 0 for argument in arguments):
        raise InputError("The form holds a TrialFunction. Write the Function u in its place.")
    if [argument.ufl_function_space() for argument in arguments] != [u.function_space]:
        raise InputError(
            f"The form F{place} needs one TestFunction, from the same space as u{place}."
        )
