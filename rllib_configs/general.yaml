# Made the general policy. docs/method.md explains it.
version: 1
scenario: towns
scenario_settings: {town: {has_region: false}, signals: {step_s: 2}}
other_scenarios:
  - {scenario: towns, share: 0.14, scenario_settings: {town: {has_region: false}, signals: {all_red_s: 0, order: free}}}
  - {scenario: towns, share: 0.1, scenario_settings: {town: {kind: avenues, has_region: false}, signals: {all_red_s: 0}}}
  - {scenario: towns, share: 0.12, scenario_settings: {town: {kind: dense}, drive: {signals: all}, demand: {scale: 0.8}}}
  - {scenario: towns, share: 0.06, scenario_settings: {town: {kind: dense, has_region: false}, signals: {order: free}}}
  - {scenario: towns, share: 0.04, scenario_settings: {town: {kind: wide, has_region: false}}}
  - {scenario: towns, share: 0.03, scenario_settings: {town: {kind: wide, has_region: false}, signals: {order: free}}}
  - {scenario: towns, share: 0.07, scenario_settings: {town: {kind: nema, has_region: false}}}
  - {scenario: towns, share: 0.1, scenario_settings: {town: {kind: tangled, has_region: false}}}
  - {scenario: towns, share: 0.05, scenario_settings: {town: {kind: tangled, has_region: false}, signals: {order: free}}}
  - scenario: paper-2
    scenario_settings: {grid: {rows: 3, columns: 3, gate_length_m: 500}, demand: {period_s: 225, scale: 0.7}}
    share: 0.05
episodes: 400
checkpoint_every_episodes: 40
episode_limit_s: 1200
demand_factors: [1.0, 0.6, 1.2, 0.85, 0.35, 1.0, 1.4, 0.7, 1.1]
camera_share: 0.2
learning_signals: all
sharing: all
epsilon: {start: 0.6, end: 0.3, episodes: 400, temperature: 0.35, max_hold_steps: 4}
network: {kind: general, hidden: [64, 64]}
observation: {look_ahead: true}
learning:
  discount: 0.98
  n_step: 3
  loss: huber
  learning_rate: 0.001
  final_learning_rate: 0.00001
  batch_size: 256
  replay_capacity: 1000000
  updates_per_episode: 90
  target_sync_updates: 50
  overlap: true
reward: {people_delay: 0.06}  # with this discount, 50 s of one person's delay take 1 off a Q-value
evaluation: {every_episodes: 0}  # the learning rate ends near 0, so the last policy is the one to keep
