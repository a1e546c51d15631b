# A few minutes on two cores. docs/training.md explains each departure from the paper.
version: 1
scenario: small
episodes: 20
episode_limit_s: 1400
demand_factors: [1.0, 0.9, 0.75, 0.35]  # the light episodes show the agents a network that empties
learning_signals: all
epsilon: {start: 0.5, end: 0.08, episodes: 8}
network: {hidden: [96, 96]}
learning:
  discount: 0.85
  final_learning_rate: 0.00005
  batch_size: 256
  updates_per_episode: 500
  target_sync_updates: 150
  overlap: true
observation: {leg_queues: true, downstream: true, red_time: true}
reward: {throughput: 1, pressure: 2.5, queue: 0.2, long_wait: 0.1}
evaluation: {every_episodes: 20, seeds: 2, controller: marl}
