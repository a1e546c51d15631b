# Made by `pc-rllib cordon`. Paths are relative to this file.
version: 1
name: "city"
sumocfg: "city/city.sumocfg"
region:
  box: [-30, -230, 260, 30]
  add_edges: []     # to move the cordon, put single edges into the protected network
  remove_edges: []  # or take them out
cordon:
  # Its signals: ["A", "B", "C"]
  exclude: []       # signals to leave on their own programs
  phases: {}        # a signal's actions, by phase number in its program: {A: [0, 2]}
demand:
  scale: 1          # above 1 to oversaturate a calm model
signals:
  max_red_s: 120    # the longest wait at red; null for no limit
control:
  # Vehicle-seconds in 20 s. Guessed at 1099 until `pc-rllib calibrate` measures it.
  critical_ttt: null
