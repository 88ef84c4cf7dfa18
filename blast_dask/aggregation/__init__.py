"""From single cells to one sample for each donor and cell type."""
