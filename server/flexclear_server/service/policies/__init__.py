"""Which policy is in force in each market, as a rule and in memory."""
