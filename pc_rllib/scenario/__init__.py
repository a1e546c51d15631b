"""What is simulated: settings, SUMO files and the cordon. No running simulator."""
