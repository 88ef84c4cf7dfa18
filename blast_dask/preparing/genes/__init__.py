"""Which label names which gene, and which genes the studies have in common."""
