"""The names of the gRPC metadata that flexclear's clients and servers exchange."""

#: From a client: how many bytes of error details it accepts.
ERROR_BYTES_HEADER = "flexclear-max-error-bytes"
#: From a client: it wants an empty `ClearResponse` every few seconds while the server is at work.
HEARTBEATS_HEADER = "flexclear-heartbeats"
#: That header's value if they should also come while the request is still on its way.
HEARTBEATS_DURING_UPLOAD = "during-upload"
#: From a client: it joins parts of any size, so the server may fit them to the link's speed.
SMALL_PARTS_HEADER = "flexclear-small-parts"
