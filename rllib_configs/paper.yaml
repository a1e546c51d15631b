# The published schedule (Yu et al., arXiv 2308.12985). docs/method.md lists our choices where the paper is silent.
version: 1
scenario: paper-2
scenario_settings: {control: {ks: 750}, signals: {max_red_s: null}}  # as published
episodes: 70
learning_signals: north
epsilon: {start: 1.0, end: 0.02, episodes: 50}
network: {hidden: [400, 400, 400, 400], activation: relu}
learning:
  discount: 0.95
  learning_rate: 0.001
  loss: squared
  batch_size: 100
  replay_capacity: 50000
  updates_per_episode: 800
  target_sync_updates: 100
observation: {yellow_window: 10}
reward: {delay: 1, spillback: 1, switching: 1, spillback_occupancy: 0.5, max_yellows: 2}
evaluation: {every_episodes: 10, seeds: 1, controller: marl}
