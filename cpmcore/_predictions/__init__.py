"""Probabilities, quantiles and means of new rows, and their averages and differences."""
