"""Fits to results that are intervals: which categories have mass, and the active set."""
