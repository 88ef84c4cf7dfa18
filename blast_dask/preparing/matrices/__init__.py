"""Matrices that are read a band of rows at a time, and their rearrangement on disk."""
