"""From the scores to per-gene statistics, and from those to estimates and draws."""
