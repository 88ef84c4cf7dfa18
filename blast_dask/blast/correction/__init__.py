"""`correct`: studies with their batch effects removed, as a new studies store."""
