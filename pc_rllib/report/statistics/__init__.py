"""What the rows show, and how surely."""
