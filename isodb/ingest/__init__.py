"""From files to raw tables."""
