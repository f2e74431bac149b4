"""Reed-Solomon, interleaving and AMPS."""
