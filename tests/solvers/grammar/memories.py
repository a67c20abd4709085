"""The time derivatives of a drawn problem, each with the coefficient that gives it its units."""

import numpy as np

from fracfem import Caputo, Orders


def derivative(s, f, w=None, *, length=0):
    """The derivative of `w`, by default the field, in the units of the field's equation."""
    recipe, w = s.recipe, f.u if w is None else w
    alpha, duration = order_of(s, f), s.duration

    def scaled(order, share=1.0):
        return f.coefficient(share * duration**order, length=length)

    if recipe.operator == "riemann-liouville":
        return scaled(1) * Caputo(w, 1)
    if recipe.operator == "pair":
        return scaled(1, 0.5) * Caputo(w, 1) + scaled(alpha) * Caputo(w, alpha)
    if recipe.operator in ("varying", "projected"):
        order = s.function(lambda x: alpha + (0.97 - alpha) * np.sin(np.pi * x[0]) ** 2)
        s.orders.append(order)
        varying = Caputo(w, order, projected=recipe.operator == "projected")
        return scaled(0) * s.constant(duration) ** order * varying
    if recipe.memory == "sum":
        orders = [alpha, alpha / 3, 1.0]
        return scaled(0) * Caputo(w, Orders(orders, [0.5 * duration**a for a in orders]))
    if recipe.memory == "distribution":
        spread = Orders.distributed(lambda a: 3 * a * duration**a, alpha / 2, 1.0)
        return scaled(0) * Caputo(w, spread)
    tempering = 1.5 / duration if recipe.memory == "tempered" else 0
    if recipe.change != "order":
        return scaled(alpha) * Caputo(w, alpha, tempering=tempering)
    s.orders.append(s.constant(alpha))
    return scaled(alpha) * Caputo(w, s.orders[-1], tempering=tempering)


def order_of(s, f):
    """A second field has an order of its own, unless the scheme takes only one."""
    recipe = s.recipe
    if recipe.memory == "classical":
        return 1.0
    if f is s.fields[0] or recipe.scheme in ("crank-nicolson", "trapezoidal"):
        return recipe.alpha + (recipe.memory == "wave")
    return (1 + recipe.alpha) / 2
