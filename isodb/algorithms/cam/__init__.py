"""ISOCAM's algorithms. Sections and equations are those of Starck et al. (1999), A&AS 134, 135.

A frame or an image is a row of 1,024 pixels, with pixel (x, y) at 32 y + x. Signals are in ADU per unit of gain
and per second. A run is a stretch of frames with one configuration, and `run_edges` are as `arrays.edges` gives them.
"""
