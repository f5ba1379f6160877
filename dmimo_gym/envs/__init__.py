"""The Gymnasium face of the simulator. The other packages get their spaces and copies from here."""

from dmimo_gym.envs.copies import (
    AnyVectorEnv,
    is_native,
    late_data,
    native_copies,
    own_layers,
    set_backlogs,
    vectorise,
    waiting_data,
)
from dmimo_gym.envs.families import action_space, observation_layout, observation_space
from dmimo_gym.envs.observations.layout import deadlines, earliest_deadlines
from dmimo_gym.envs.paper.actions import box_actions, top_duties
from dmimo_gym.envs.staleness import running_copies

__all__ = [
    "AnyVectorEnv",
    "action_space",
    "box_actions",
    "deadlines",
    "earliest_deadlines",
    "is_native",
    "late_data",
    "native_copies",
    "observation_layout",
    "observation_space",
    "own_layers",
    "running_copies",
    "set_backlogs",
    "top_duties",
    "vectorise",
    "waiting_data",
]
