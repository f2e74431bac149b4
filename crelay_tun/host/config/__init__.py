"""What the user asks for: flags, config and key files."""
