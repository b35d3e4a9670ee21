"""The gRPC handlers, the ports that they listen on, and who may call them."""
