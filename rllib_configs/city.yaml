# A short first training on your own scenario: pc-rllib train city --set scenario=YOURS.yaml --out DIR
based_on: demo
episode_limit_s: 1200
demand_factors: [1.5, 1.25, 1.0, 0.5]
learning: {batch_size: 64, updates_per_episode: 150, target_sync_updates: 100}
evaluation: {every_episodes: 0, seeds: 1}
