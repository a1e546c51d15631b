version: 1
grid: {rows: 5, columns: 5, link_length_m: 300, gate_length_m: 1000}
demand: {pattern: 1, period_s: 1200, straight_share: 0.6, scale: 0.8}
simulation: {time_limit_s: 21600}
control: {critical_ttt: 17000, ks: 750}
