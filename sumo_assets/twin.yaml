# Two adjoining centres on a 3 x 5 grid. The western one has its peak first.
version: 1
grid: {rows: 3, columns: 5, link_length_m: 200, gate_length_m: 400}
demand: {pattern: 2, period_s: 375, scale: 0.4}
regions:
  - {name: west, box: [390, 390, 810, 810]}
  - {name: east, box: [790, 390, 1210, 810], remove_edges: [r1c3-r2c3, r2c3-r1c3, r2c3-r3c3, r3c3-r2c3]}
events:
  - {surge: 850, to: west, begin_s: 200, end_s: 700}
  - {surge: 850, to: east, begin_s: 800, end_s: 1300}
simulation: {time_limit_s: 7200}
control: {ks: auto}
