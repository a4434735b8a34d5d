"""The compiled solver. It knows arrays and ranges of categories, and nothing of limits."""
