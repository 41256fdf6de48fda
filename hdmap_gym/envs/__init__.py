"""What all envs share. Each kind of problem keeps its own envs in its folder under `kinds/`."""
