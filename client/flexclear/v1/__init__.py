"""Messages and stubs generated from `proto/flexclear/v1` by `make proto`."""
