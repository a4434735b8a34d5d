"""Checks of a fit: residuals, constant slopes and concordance."""
