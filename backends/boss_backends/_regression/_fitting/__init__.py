"""From a formula and its data to the LGM at each alpha."""
