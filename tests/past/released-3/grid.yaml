version: 1
grid: {rows: 3, columns: 3, link_length_m: 150, gate_length_m: 200}
demand: {period_s: 20, scale: 0.5}
simulation: {time_limit_s: 900}
control: {critical_ttt: 400}
