"""From SUMO's vehicles to a snapshot."""
