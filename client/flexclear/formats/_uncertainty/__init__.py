"""Portfolios, load zones, and the bounds within which forecasts may be wrong."""
