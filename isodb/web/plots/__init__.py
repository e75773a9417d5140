"""Interactive plots that know neither a page nor an instrument."""
