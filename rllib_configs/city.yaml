# A short first training on your own scenario: pc-rllib train city --set scenario=YOURS.yaml --out DIR
version: 1
scenario: small
episodes: 20
episode_limit_s: 1200
demand_factors: [1.5, 1.25, 1.0, 0.5]
learning_signals: all
epsilon: {start: 0.5, end: 0.08, episodes: 8}
network: {hidden: [96, 96]}
learning:
  discount: 0.85
  final_learning_rate: 0.00005
  batch_size: 64
  updates_per_episode: 150
  target_sync_updates: 100
  overlap: true
observation: {leg_queues: true, downstream: true, red_time: true}
reward: {delay: 0, spillback: 0, switching: 0, throughput: 1, pressure: 2.5, queue: 0.2, long_wait: 0.1}
evaluation: {every_episodes: 0}
