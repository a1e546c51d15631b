"""From a SUMO network and its programs to the table of signals."""
