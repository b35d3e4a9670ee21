"""The flexclear server. Private: programs use the `flexclear` package or the commands."""
