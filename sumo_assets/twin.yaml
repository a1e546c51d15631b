# Two adjoining centres on a 3 x 5 grid. The western one has its peak first.
# The critical TTTs and `control` are from `calibrate twin --controllers marl,look-ahead-gating,mpc,pi --budget 8 --tuning-seeds 3`.
# The planner's are from such a search of its own, with `--keep-critical-ttt`, that began at the values of `pi`.
version: 2
grid: {rows: 3, columns: 5, link_length_m: 200, gate_length_m: 400}
demand: {pattern: 2, period_s: 375, scale: 0.4}
regions:
  - {name: west, box: [390, 390, 810, 810], critical_ttt: 4520}
  - name: east
    box: [790, 390, 1210, 810]
    remove_edges: [r1c3-r2c3, r2c3-r1c3, r2c3-r3c3, r3c3-r2c3]
    critical_ttt: 2980
events:
  - {surge: 850, to: west, begin_s: 200, end_s: 700}
  - {surge: 850, to: east, begin_s: 800, end_s: 1300}
signals: {all_red_s: 2}
simulation: {time_limit_s: 7200}
control:
  ks: auto
  start_share: 0.854
  auto_strength: 3
  pi: {kp: 18, ki: 4.5, set_point: 4520}
  look_ahead_gating: {kp: 18, ki: 4.5, set_point: 4520}
  mpc:
    set_point: 4520
    lowest_share: 0.51
    mfds:
      - [[0, 0], [1018, 3097], [1961, 5463], [2903, 7145], [3846, 8154], [4788, 8611], [5731, 8629], [6673, 8017], [7616, 7532], [15232, 1]]
      - [[0, 0], [1352, 3642], [2588, 5250], [3824, 5431], [5061, 5024], [6297, 4979], [7533, 4985], [8769, 4459], [10006, 2777], [20012, 1]]
