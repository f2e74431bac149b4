"""`doctor --pair`: two adapters test each other over the air."""
