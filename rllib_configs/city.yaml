# Goes on training the general agents on your own scenario: pc-rllib train city --set scenario=YOURS --out DIR
# A study trains by this too. The agents are good already, so they learn slowly.
based_on: general
scenario: town
start_from: general
episodes: 60
checkpoint_every_episodes: 10
demand_factors: [1.0, 1.1, 0.9]
camera_share: 0
epsilon: {start: 0.4, end: 0.2, episodes: 60}
learning: {learning_rate: 0.0002, final_learning_rate: 0.00002, replay_capacity: 200000}
evaluation: {every_episodes: 20, seeds: 2}
