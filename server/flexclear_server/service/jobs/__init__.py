"""From an accepted request to its stored result: the coordinator, the scheduler and the pools."""
