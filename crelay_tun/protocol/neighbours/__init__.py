"""The nodes in radio range: hellos, proof that a neighbour is live, and how well each is heard."""
