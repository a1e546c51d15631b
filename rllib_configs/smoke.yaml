# Checks that training runs. Too short to learn anything.
version: 1
scenario: tiny
episodes: 4
max_episodes_per_round: 2
episode_limit_s: 300
learning_signals: all
epsilon: {episodes: 4}
network: {hidden: [32, 32]}
learning: {updates_per_episode: 30, batch_size: 32, target_sync_updates: 25}
evaluation: {every_episodes: 4}
