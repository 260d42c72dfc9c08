"""Trajectory optimisation by direct transcription, checked by replay."""
