import traci

import pc_rllib

traci.start(["sumo", "-c", "city.sumocfg", "--seed", "1"])
control = pc_rllib.attach(traci, "city.sumocfg", controller="marl")
while traci.simulation.getMinExpectedNumber():
    traci.simulationStep()
traci.close()
print(control.row["en_ttt"])
