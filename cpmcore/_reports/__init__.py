"""Summaries and cautions."""
