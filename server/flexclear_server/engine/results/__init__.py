"""From a solution to prices, settlement and checked messages."""
