# Made the general policy. docs/general-policy.md explains it.
version: 1
scenario: towns
scenario_settings: {town: {demand_s: 900}}
other_scenarios:
  - scenario: paper-2
    scenario_settings: {grid: {rows: 3, columns: 4, gate_length_m: 600}, demand: {period_s: 225, scale: 0.75}}
    share: 0.12
episodes: 220
checkpoint_every_episodes: 20
episode_limit_s: 1200
demand_factors: [1.0, 1.4, 1.2, 0.7, 1.6, 1.1, 1.3]
learning_signals: all
sharing: all
epsilon: {start: 0.3, end: 0.03, episodes: 30, max_hold_steps: 20}
network: {kind: general, hidden: [64, 64]}
learning:
  discount: 0.88
  loss: huber
  final_learning_rate: 0.00003
  batch_size: 160
  replay_capacity: 300000
  updates_per_episode: 150
  target_sync_updates: 100
  overlap: true
reward:
  {delay: 0, spillback: 0, switching: 0, throughput: 1, time_loss: 0.08, fullness: 0.5, spill_relief: 2.5, blocking: 3,
   crowding: 1, long_wait: 0.1}
evaluation: {every_episodes: 0}  # the learning rate ends near 0, so the last policy is the one to keep
