# Made by `pc-rllib study`.
# The city is calm: the region does not fill at up to 3 times its demand.
version: 1
name: "tiny"
grid: {rows: 3, columns: 3, link_length_m: 150, gate_length_m: 200}
demand: {scale: 0.5, period_s: 20}
simulation: {time_limit_s: 1800, gridlock_s: 300, drain: True}
policy: "general"
control:
  critical_ttt: 1500
  ks: "auto"
