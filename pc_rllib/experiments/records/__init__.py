"""What a run keeps in its output folder."""
