"""`analyze`: every stage in turn, with the choices that we recommend."""
