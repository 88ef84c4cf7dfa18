"""What a release gave a program that uses all of it, to hold later releases to."""
