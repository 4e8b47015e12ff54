"""One file a kind of term: a design and a prior precision each."""
