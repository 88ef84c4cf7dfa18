"""What programs mean: the gene sets that they resemble, and the traits that they go with."""
