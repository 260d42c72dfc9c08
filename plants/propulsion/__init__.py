"""Propulsion systems."""
