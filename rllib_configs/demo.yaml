version: 1
scenario: small
episodes: 32
episode_limit_s: 1300
demand_factors: [1.0, 0.7, 0.3, 0.5]
learning_signals: all
epsilon: {start: 0.6, end: 0.03, episodes: 14}
network: {hidden: [96, 96]}
learning: {discount: 0.93, final_learning_rate: 0.0002, loss: huber, batch_size: 128, updates_per_episode: 600, target_sync_updates: 200, overlap: true}
observation: {leg_queues: true, downstream: true, red_time: true}
reward: {delay: 0, spillback: 0, switching: 0, queue: 0.5, throughput: 1, long_wait: 0.3}
evaluation: {every_episodes: 16, seeds: 2}
