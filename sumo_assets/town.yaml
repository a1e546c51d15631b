# A generated town. Each seed is another: --set town.seed=7, or --sweep town.seed=1,2,3.
version: 2
town: {seed: 1}
signals: {all_red_s: 2}  # some towns' own programs have none
simulation: {time_limit_s: 14400}
