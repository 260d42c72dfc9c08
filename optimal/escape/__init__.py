"""Escape from a circular orbit: estimates, pointing laws, a guided reference and coast arcs."""
