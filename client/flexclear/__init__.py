"""Python client of the flexclear service."""
