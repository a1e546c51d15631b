# For grids. The observation is local, so a smaller grid with the full-size links will do,
# and short, dense episodes meet the same queues as long ones. docs/training.md explains each departure.
version: 1
scenario: paper-2
scenario_settings:
  grid: {rows: 4, columns: 4, gate_length_m: 600}
  demand: {period_s: 250, scale: 1}
episodes: 60
episode_limit_s: 1400
demand_factors: [1.15, 1.0, 1.15, 0.85, 1.0, 0.35]
learning_signals: all
epsilon: {start: 0.25, end: 0.015, episodes: 10, max_hold_steps: 60}
network: {hidden: [96, 96]}
learning:
  discount: 0.82
  final_learning_rate: 0.00005
  batch_size: 256
  replay_capacity: 200000
  updates_per_episode: 400
  target_sync_updates: 150
  overlap: true
observation: {downstream: true, stop_lines: true}
reward: {throughput: 1.5, inside_relief: 3.5, crowding: 3.5, long_wait: 0.3}
evaluation: {every_episodes: 0}  # the learning rate ends near 0, so the last policy is the one to keep
