"""The leading singular vectors of all studies stacked, for wide and for tall data."""
