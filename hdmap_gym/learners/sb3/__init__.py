"""All that imports Stable-Baselines3 (SB3). Start at `training.py`, which runs any SB3 algorithm.

    env, callback             a `VecEnv` of our envs, and exact scores in a loop of one's own
    training, model_file      from settings to a trained and saved model
    features, rewards         what the network sees, and the scale and centre of its rewards
    dqn, ppo                  what `dqn` and `ppo` add to that. The update stays SB3's own.
    pool, pooled_dqn, pooled_ppo    the two learners whose updates use a table of counts

Saved models name the classes of their networks, so one that moves needs a line in `base/moved.py`.
"""
