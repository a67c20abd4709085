"""Several unknowns, perhaps on several meshes, written as one and taken apart again.

A list of forms becomes one form in one vector-valued unknown, so that everything that serves a
mixed space serves it too. Only what is about to be compiled is separated into DOLFINx's blocks.
"""
