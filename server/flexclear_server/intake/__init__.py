"""From a request to a `Market`: validation, which reports every fault, and reading."""
