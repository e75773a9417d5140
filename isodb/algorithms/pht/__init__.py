"""ISOPHOT. Sections are those of the PIA User Manual, version 9.0 (Gabriel et al.).

Read-outs are arrays with one row per pixel. From signals on, the levels are polars frames with a row per pixel.
"""
