"""How many breaks: one regression for each number, and their average."""
