"""What agents see and are paid, their networks and their file. No Ray, and torch only in `torch_networks`."""
