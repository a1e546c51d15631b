"""What is simulated: settings, SUMO files, signals and regions. No running simulator."""
