"""The automatic forecaster."""
