# Trains the shipped policy further on the full-size grid, whose overloads last much longer than those of `fast`.
version: 1
scenario: paper-2
start_from: shipped
episodes: 24
episode_limit_s: 7200
demand_factors: [1.1, 1.0]
learning_signals: all
epsilon: {start: 0.02, end: 0.005, episodes: 16, max_hold_steps: 20}
network: {hidden: [96, 96]}
learning:
  discount: 0.82
  learning_rate: 0.0005
  final_learning_rate: 0.00002
  batch_size: 512
  replay_capacity: 400000
  updates_per_episode: 1200
  target_sync_updates: 200
  overlap: true
observation: {leg_queues: true, downstream: true, red_time: true, stop_lines: true}
reward:
  {delay: 0, spillback: 0, switching: 0, throughput: 1.5, inside_relief: 3.5, outside_relief: 1.4, crowding: 3.5, long_wait: 0.3}
evaluation: {every_episodes: 0}
