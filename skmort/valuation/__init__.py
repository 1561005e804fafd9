"""Expected payments on one or two lives, and their values."""
