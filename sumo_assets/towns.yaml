# The whole family of generated towns, for training: each episode gets a new one.
version: 1
town: {seed: null}
simulation: {time_limit_s: 14400}
