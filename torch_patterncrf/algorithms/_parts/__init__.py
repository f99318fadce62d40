"""What the six algorithms share, and the functions that run or compare several of them."""
