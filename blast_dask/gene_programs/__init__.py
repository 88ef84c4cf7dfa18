"""Gene programs: a folder for each way to find them, and beside those what they share."""
