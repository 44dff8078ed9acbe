"""A solve that JAX can transform: the one loop on equal steps, and its check."""
