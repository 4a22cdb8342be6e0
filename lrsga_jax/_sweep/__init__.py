"""Many runs at once: how they are batched, and whether a store holds them."""
