"""How a study runs: its flags, its cells, and the record of what made them."""
