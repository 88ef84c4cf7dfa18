"""Results and studies for other programs: CSV tables, graph files and AnnData."""
