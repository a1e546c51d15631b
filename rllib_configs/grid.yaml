# With --seed 1 --workers 2, this made the shipped grid policy. It is `fast` with two more inputs and one more term.
based_on: fast
observation: {leg_queues: true, red_time: true}
reward: {throughput: 1.5, inside_relief: 3.5, outside_relief: 1.4, crowding: 3.5, long_wait: 0.3}
