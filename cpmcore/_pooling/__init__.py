"""One answer from fits to imputed copies of the data."""
