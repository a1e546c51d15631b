"""Traffic from counts: read them, match them to the network, and sample routes that add up to them."""
