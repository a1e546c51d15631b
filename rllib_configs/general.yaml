# Made the general policy. docs/method.md explains it.
version: 1
scenario: towns
scenario_settings: {drive: {signals: all}}
other_scenarios:
  - {scenario: towns, share: 0.13, scenario_settings: {drive: {signals: all}, signals: {all_red_s: 0}}}
  - scenario: towns
    scenario_settings: {town: {kind: avenues}, drive: {signals: all}, signals: {all_red_s: 0}}
    share: 0.22
  - scenario: towns
    scenario_settings: {town: {kind: dense}, drive: {signals: all}, signals: {all_red_s: 0}}
    share: 0.22
  - scenario: towns
    scenario_settings: {town: {kind: wide}, drive: {signals: all}, signals: {all_red_s: 0}}
    share: 0.1
  - {scenario: streets, share: 0.06, scenario_settings: {traffic: {seed: null, demand_s: 1200}}}
  - scenario: paper-2
    scenario_settings: {grid: {rows: 3, columns: 3, gate_length_m: 500}, demand: {period_s: 225, scale: 0.7}}
    share: 0.07
episodes: 480
checkpoint_every_episodes: 40
episode_limit_s: 1800
demand_factors: [1.0, 1.5, 0.25, 1.2, 0.8, 1.7, 1.1, 0.5, 1.35, 1.0, 1.2]
camera_share: 0.2
learning_signals: all
sharing: all
epsilon: {start: 0.2, end: 0.02, episodes: 100, max_hold_steps: 12}
network: {kind: general, hidden: [64, 64]}
observation: {action_mask: true}
learning:
  discount: 0.9
  n_step: 2
  loss: huber
  learning_rate: 0.0012
  final_learning_rate: 0.00001
  batch_size: 128
  replay_capacity: 600000
  updates_per_episode: 220
  target_sync_updates: 100
  overlap: true
reward: {lost_time: 0.25, cut_flow: 1.0}
evaluation:
  every_episodes: 160
  seeds: 2
  controller: marl-local
  cases:
    - {scenario: town, scenario_settings: {town: {seed: 800001}, drive: {signals: all}}}
    - {scenario: town, scenario_settings: {town: {seed: 800002}, drive: {signals: all}, demand: {scale: 1.4}}}
    - {scenario: town, scenario_settings: {town: {seed: 800003}, drive: {signals: all}, demand: {scale: 0.4}}}
    - {scenario: town, scenario_settings: {town: {seed: 800004, kind: dense}, drive: {signals: all}}}  # a long jam
    - {scenario: town, scenario_settings: {town: {seed: 800005, kind: dense}, drive: {signals: all}, demand: {scale: 1.4}}}
    - {scenario: town, scenario_settings: {town: {seed: 800006, kind: wide}, drive: {signals: all}, demand: {scale: 0.35}}}
    - {scenario: town, scenario_settings: {town: {seed: 800007, kind: avenues}, drive: {signals: all}, signals: {all_red_s: 0}}}
    - {scenario: streets}
