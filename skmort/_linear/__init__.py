"""What the regressions share: formulas, the design, likelihoods and their solver."""
