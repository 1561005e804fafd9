"""Generalized estimating equations for log death rates, after Dastranj and Kolář."""
