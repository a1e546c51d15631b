# Two real junctions in Ingolstadt that come with SUMO, with generated traffic.
version: 2
net: ${SUMO_HOME}/tools/game/fkk_in/ingolstadt.net.xml.gz
traffic: {demand_s: 1800}
