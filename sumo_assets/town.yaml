# A generated town. Each seed is another: --set town.seed=7, or --sweep town.seed=1,2,3.
version: 1
town: {seed: 1}
simulation: {time_limit_s: 14400}
control:  # as `pc-rllib cordon` writes for a city
  ks: auto
  max_pressure: {switch_margin: 15}
  greedy: {switch_margin: 4}
