"""One SUMO run: its lights, what is sensed and what is measured."""
