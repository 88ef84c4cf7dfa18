"""What the values of a source are, and how they come to the scale that the methods need."""
