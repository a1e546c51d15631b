# A 3 x 3 grid with light traffic, for tests and first tries.
version: 2
grid: {rows: 3, columns: 3, link_length_m: 150, gate_length_m: 200}
demand: {pattern: 1, period_s: 75, scale: 0.5}
simulation: {time_limit_s: 1800, gridlock_s: 300}
control: {critical_ttt: 1500, ks: auto}
