"""LWS algorithms. Sections and equations are those of Gry et al. (2003), ISO Handbook vol. III.

A two-dimensional array has one row per ramp and one column per detector, unless its function says otherwise.
"""
