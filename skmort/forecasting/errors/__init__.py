"""The error model behind the intervals and paths of every forecaster."""
