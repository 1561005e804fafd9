"""Graduation by penalised smoothing."""
