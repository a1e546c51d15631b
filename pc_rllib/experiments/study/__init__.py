"""From a city to an answer: the region, its MFD, the choice of a controller, and its test on fresh seeds."""
