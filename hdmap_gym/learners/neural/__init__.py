"""What needs torch but not Stable-Baselines3: `shared-q`, and parts that it shares with DQN."""
