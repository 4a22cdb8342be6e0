"""All that reads JAX's traces or misleads XLA on purpose. When a new JAX breaks something, look here first."""
