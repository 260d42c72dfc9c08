"""Stability margins of one loop and of a schedule, and assertions on them."""
