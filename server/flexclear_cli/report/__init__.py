"""Results for people: tables for a terminal, and pages with plots that work offline."""
