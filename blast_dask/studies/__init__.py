"""The studies that a user passes: checked, named and on common genes. Nothing large is read."""
