"""The gRPC service.

A request passes `market_api` → `desk` → `queue` → an executor (`workers` or `cluster`) → `store`.
From there `board` keeps each market's policy in memory for `redispatch_api`. `assembly` puts the
parts together, and `server` runs them.
"""
