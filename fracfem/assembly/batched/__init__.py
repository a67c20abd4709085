"""Assembling the cell integrals that change at every step, four cells at a time.

DOLFINx packs each cell's data and calls a kernel for it, which costs more than the arithmetic of a
low-order element. Here the whole loop is one C function in vector instructions. It computes the
same integral by the same rule, and whatever it cannot take is left to DOLFINx.
"""
