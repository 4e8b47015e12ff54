"""From a formula and a data frame to an LGM for each alpha, and from its fits to the answer."""
