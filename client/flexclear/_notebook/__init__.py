"""Markets and results as plain Python values and pandas frames."""
