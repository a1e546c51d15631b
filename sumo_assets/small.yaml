# A 3 x 3 grid with more demand than it can carry.
version: 2
grid: {rows: 3, columns: 3, link_length_m: 200, gate_length_m: 400}
demand: {pattern: 1, period_s: 250, scale: 0.85}
signals: {all_red_s: 2}
simulation: {time_limit_s: 7200}
# The critical TTT and the baselines are calibrated on this grid.
control:
  critical_ttt: 5640
  ks: auto
  pi: {kp: 1.15, ki: 0.5}
  pi_queue: {kp: 3.46, ki: 0.5}
  bang_bang: {threshold: 9840}
  max_pressure: {switch_margin: 15.8}
  actuated: {gap_factor: 0.714}
  actuated_gating: {kp: 6, ki: 0.167, set_point: 9530}
  greedy: {reach_m: 128, switch_margin: 1.6}
  max_pressure_cyclic: {max_shift_s: 2}
