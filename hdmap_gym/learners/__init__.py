"""DQN, PPO and the average-reward learners, each a function of a `Task`."""
