# The paper's grid with its demand 2. docs/scenarios.md gives the reasons for the straight share and the scale.
version: 2
grid: {rows: 5, columns: 5, link_length_m: 300, gate_length_m: 1000}
demand: {pattern: 2, period_s: 1200, straight_share: 0.6, scale: 0.8}
signals: {all_red_s: 2}
simulation: {time_limit_s: 21600}
control:
  critical_ttt: 21700  # measured under `fixed`
  cycle_s: 70
  ks: auto
  # The rest is from `calibrate --keep-critical-ttt --tuning-seeds 2`, with no limit on red.
  pi: {kp: 2, ki: 1.5, set_point: 39000}
  pi_queue: {kp: 2, ki: 0.5, set_point: 39000}
  bang_bang: {threshold: 39000}
  max_pressure: {switch_margin: 16}
  actuated: {max_green_factor: 1.4, gap_factor: 0.714}
  actuated_gating: {kp: 6, ki: 0.5, set_point: 39000}
  greedy: {reach_m: 162, switch_margin: 10}
  max_pressure_cyclic: {cycle_factor: 0.769, max_shift_s: 2}
