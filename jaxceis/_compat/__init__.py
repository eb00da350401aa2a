"""Work-arounds for JAX and XLA as they stand. Each file says when it can go."""
