"""Given rates: tables as models, and standards."""
