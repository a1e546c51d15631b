# Calibrated on seed 900001, at the scenario's own demand.
# The critical TTT is kept.
# pi: control.pi.kp=2; control.pi.ki=0.5; control.pi.set_point=400 is the best of 2 (EN-TTT 14,030 veh·s).
version: 1
name: "grid"
grid: {rows: 3, columns: 3, link_length_m: 150, gate_length_m: 200}
demand: {scale: 0.5, period_s: 20}
simulation: {time_limit_s: 900}
control:
  critical_ttt: 400
  pi: {set_point: 400}
