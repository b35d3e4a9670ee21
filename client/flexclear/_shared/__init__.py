"""What the server borrows from the client. It imports nothing else that is private here."""
