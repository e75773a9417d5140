"""Transient-corrected P32 maps. Sections are those of Tuffs & Gabriel (2003)."""
