"""The mesh's interface, and its addresses and routes in the kernel."""
