"""The input layer: from whatever users pass as (X, y, sample_weight) to checked arrays."""
