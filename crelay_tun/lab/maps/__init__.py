"""Sites and maps in other forms than NetJSON, and links worked out from where the nodes stand."""
