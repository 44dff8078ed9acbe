"""A solve that JAX can transform: the one loop on equal steps, its check, and its derivative."""
