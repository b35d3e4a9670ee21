"""From a request to validated, typed arrays, and the physics of the system they describe."""
