"""The names of the gRPC metadata that flexclear's clients and servers exchange."""

#: From a client: how many bytes of error details it accepts.
ERROR_BYTES_HEADER = "flexclear-max-error-bytes"
#: From a client: it wants an empty `ClearResponse` every few seconds while the server is at work.
HEARTBEATS_HEADER = "flexclear-heartbeats"
