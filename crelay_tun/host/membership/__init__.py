"""Node keys on disk: the authority, invitations, and the newest notice."""
