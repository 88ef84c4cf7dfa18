"""For more samples than genes: a slab is some samples of one study."""
