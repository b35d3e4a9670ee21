"""Programs that keep the project in order. CONTRIBUTING.md says when each runs."""
