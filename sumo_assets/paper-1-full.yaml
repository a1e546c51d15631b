# paper-1 at the whole of the published demand. `fixed` may lock here.
version: 2
grid: {rows: 5, columns: 5, link_length_m: 300, gate_length_m: 1000}
demand: {pattern: 1, period_s: 1200, straight_share: 0.6, scale: 1.0}
signals: {all_red_s: 2}
simulation: {time_limit_s: 21600}
control:
  critical_ttt: 22900  # measured on paper-1
  cycle_s: 70
  ks: auto
  actuated_gating: {kp: 6, ki: 0.5, set_point: 30000}
  look_ahead_gating: {kp: 6, ki: 0.5, set_point: 23100}
  bang_bang: {threshold: 30000}
  # Tuned with no limit on red. Under it, these set points may be too high.
  pi: {kp: 18, ki: 0.5, set_point: 39000}
  pi_queue: {kp: 18, ki: 1.5, set_point: 39000}
  # As tuned on paper-1.
  max_pressure: {switch_margin: 40}
  actuated: {max_green_factor: 1.4, gap_factor: 0.714}
  greedy: {reach_m: 101, switch_margin: 10}
  max_pressure_cyclic: {cycle_factor: 0.769, max_shift_s: 2}
