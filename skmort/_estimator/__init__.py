"""What makes a model an estimator: the base class, summaries, wrapped models and stored formats."""
