"""The gRPC service.

A request passes `api.market` → `jobs.coordinator` → `jobs.scheduler` → a pool of workers → `store`.
From there `policies.registry` keeps each market's policy in memory for `api.redispatch`.
`assembly` puts the parts together, and `server` runs them.
"""
