"""The HTML report. Python decides what it says, and the scripts in assets/ draw it."""
