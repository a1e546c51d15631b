# `small` with every controller at its defaults, as a user's scenario starts.
version: 1
grid: {rows: 3, columns: 3, link_length_m: 200, gate_length_m: 400}
demand: {pattern: 1, period_s: 250, scale: 0.85}
simulation: {time_limit_s: 7200}
control: {ks: auto}
