# The whole family of generated towns, for training: each episode gets a new one.
version: 2
town: {seed: null}
signals: {all_red_s: 2}  # some towns' own programs have none
simulation: {time_limit_s: 14400}
