"""Networks and demand that we make ourselves."""
