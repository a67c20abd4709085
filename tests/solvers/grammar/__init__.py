"""A grammar of well-posed problems, on which the fast solver is held to the plain one.

`recipe` names a problem, `strategies` draws recipes, `posing` builds one from `setting`, `models`
and `terms`, and `judging` runs and compares it. `../draw.py` is the command.
"""
