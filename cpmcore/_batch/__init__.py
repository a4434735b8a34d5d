"""Many fits at once: outcomes on one design, and resamples of one fit."""
