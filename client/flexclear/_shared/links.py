"""The options with which both ends of a connection tell a slow link from a dead one.

A ping waits behind all data on the link, and gRPC closes the connection if its answer is late. So
pings must be sent only when nothing is arriving.
"""

LINK_OPTIONS = [
    # To size its window, gRPC would ping whenever data arrives.
    ("grpc.http2.bdp_probe", 0),
    # A fixed window instead, which also keeps a link's queue to 2 s at 256 kbit/s. A larger message
    # widens it, so a fast link, which gets larger parts, is still filled.
    ("grpc.http2.lookahead_bytes", 64 * 2**10),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    # This limits how long TCP may make no progress. For pings, `ping_timeout_ms` holds.
    ("grpc.keepalive_timeout_ms", 20_000),
]
