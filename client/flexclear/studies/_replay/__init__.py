"""A market rolled through time, and fed what the VERs actually gave and the loads took."""
