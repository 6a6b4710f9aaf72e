"""Local search: the blocks find the moves that gain, and the driver picks among them."""
