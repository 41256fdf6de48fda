"""The environments, their vector forms, wrappers and rendering.

One site: `single` and `vector` are its envs. They share `dynamics`, which takes the costs from
`age_costs` and the traffic from `traffic_chain`. `rendering` draws them, with fonts from
`lettering`.

A city: `city` has both its envs. They share `city_dynamics`, and `lots` chooses who is served.
`city_rendering` draws them.

Every env: `slots` plays one slot, `checks` checks what is given, and `registry` has the ids.
`common` is the base class, which gets its `spec` and `released_pickles` from those modules.
`autoreset` is the base of the vector envs. `watching` lets a training run count steps.

Users' wrappers: `layers` walks a stack of them. `stacks` copies one for scoring, with the help of
`isolated_copy`, and of `remote_stacks` for envs in other processes.

The other modules are our own wrappers, which `hdmap_gym.wrappers` offers.
"""
