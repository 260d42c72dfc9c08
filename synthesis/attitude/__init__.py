"""Attitude estimation and control: the filter, the four laws, and both with allocation."""
