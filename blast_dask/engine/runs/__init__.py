"""A run: its plan, its output under construction, and how it resumes."""
