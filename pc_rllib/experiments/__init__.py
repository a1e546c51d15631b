"""Training, sweeps and calibration on Ray, and the result store."""
