# A grid of short links and many turns, which locks without metering. Nothing in it is calibrated or tuned.
version: 1
grid: {rows: 5, columns: 5, link_length_m: 150, gate_length_m: 200}
demand: {pattern: 1, period_s: 600, straight_share: 0.45, scale: 0.85}
simulation: {time_limit_s: 14400}
signals: {all_red_s: 2}
