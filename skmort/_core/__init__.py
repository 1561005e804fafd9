"""What all layers share: the meaning of cells, their noise, survival arithmetic and messages. NumPy and SciPy only."""
