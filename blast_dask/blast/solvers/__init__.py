"""From the data to ranks and factor scores."""
