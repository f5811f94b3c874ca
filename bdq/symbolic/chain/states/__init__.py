"""Which states a chain has, and for which values of its parameters that is proven."""
