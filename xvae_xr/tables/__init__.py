"""Tables as Datasets: bytes to `cells`, cells to typed `columns`, and columns to `roles`."""
