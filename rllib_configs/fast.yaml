# Made the shipped policy. The observation is local, so a smaller grid with the full-size links will do,
# and short, dense episodes meet the same queues as long ones. docs/training.md explains each departure.
version: 1
scenario: paper-2
scenario_settings:
  grid: {rows: 4, columns: 4, gate_length_m: 600}
  demand: {period_s: 250, scale: 1}
episodes: 36
episode_limit_s: 1400
demand_factors: [1.15, 1.0, 0.85, 0.35]
learning_signals: all
epsilon: {start: 0.5, end: 0.08, episodes: 10}
network: {hidden: [96, 96]}
learning:
  discount: 0.85
  final_learning_rate: 0.00005
  batch_size: 256
  replay_capacity: 200000
  updates_per_episode: 600
  target_sync_updates: 150
  overlap: true
observation: {leg_queues: true, downstream: true, red_time: true}
reward: {delay: 0, spillback: 0, switching: 0, throughput: 1, pressure: 2.5, queue: 0.2, long_wait: 0.1}
evaluation: {every_episodes: 18, seeds: 2, controller: marl-local}
