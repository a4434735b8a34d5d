"""Formulas: their factors, their columns and their saved record."""
