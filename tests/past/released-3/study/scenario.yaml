# Made by `pc-rllib study`.
# The plan runs with --controllers marl-local.
# The city is calm: the region does not fill at its own demand.
version: 1
name: "tiny"
grid: {rows: 3, columns: 3, link_length_m: 150, gate_length_m: 200}
demand: {scale: 0.5, period_s: 20}
drive: {signals: ["r1c1", "r1c2", "r1c3", "r2c1", "r2c2", "r2c3", "r3c1", "r3c2", "r3c3"]}
simulation: {time_limit_s: 1800, gridlock_s: 300, drain: True}
policy: "general"
control:
  critical_ttt: 1500
  ks: "auto"
