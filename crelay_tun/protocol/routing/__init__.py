"""Link state, its flooding, and the routes that are computed from it."""
