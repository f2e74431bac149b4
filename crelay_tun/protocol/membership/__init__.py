"""Node keys: who is a member, how a notice spreads, and how the group key changes."""
