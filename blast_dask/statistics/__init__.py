"""Designs, regressions and criteria that the methods share. They know no store or graph."""
