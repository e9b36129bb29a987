"""The networks, their training, and what can be inferred from them."""
