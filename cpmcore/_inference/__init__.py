"""Questions asked of a fitted model: predictions, tests, contrasts and checks."""
