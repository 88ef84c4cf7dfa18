"""For more genes than samples: a slab is some genes of all studies."""
