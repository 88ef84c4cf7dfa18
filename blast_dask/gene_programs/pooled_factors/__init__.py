"""Programs as sparse factors of all studies, each centred and then pooled."""
