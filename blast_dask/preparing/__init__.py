"""Readers and preprocessing: from files and objects to a studies store."""
