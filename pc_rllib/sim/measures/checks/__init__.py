"""The parts of the conflict monitor. They read the city's raw programs, and share no logic with the timing."""
